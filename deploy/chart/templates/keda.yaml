{{- include "stream-ranker.defaults" . -}}
{{- if .Values.autoscaling.enabled }}
{{- $options := .Values.autoscaling }}
{{- $name := include "stream-ranker.fullname" . }}
{{- $max := min .Values.settings.partitions ($options.maxReplicas | default .Values.settings.partitions) }}
{{- if gt (int $options.minReplicas) (int $max) }}
  {{- fail (printf "autoscaling.minReplicas (%d) is above maxReplicas or settings.partitions (%d)" (int $options.minReplicas) $max) }}
{{- end }}

{{- /* The scaler's default protocol, 1.0, is older than Kafka 4 accepts. */}}
{{- $metadata := dict
  "bootstrapServers" .Values.kafka.bootstrapServers
  "consumerGroup" .Values.settings.group_id
  "lagThreshold" (toJson $options.lagThreshold)
  "offsetResetPolicy" "earliest"
  "version" "2.1.0"
}}
{{- $reference := $options.authenticationRef }}
{{- $credentials := list }}
{{- if not $reference }}
  {{- with .Values.kafka.sasl.mechanism }}
    {{- $mode := get (dict "PLAIN" "plaintext" "SCRAM-SHA-256" "scram_sha256" "SCRAM-SHA-512" "scram_sha512") . }}
    {{- $_ := set $metadata "sasl" (required (printf "autoscaling with %s needs your own autoscaling.authenticationRef" .) $mode) }}
  {{- end }}
  {{- if .Values.kafka.tls.enabled }}
    {{- $_ := set $metadata "tls" "enable" }}
  {{- end }}
  {{- $parameters := dict "sasl.username" "username" "sasl.password" "password" "ssl.ca.pem" "ca" "ssl.certificate.pem" "cert" "ssl.key.pem" "key" "ssl.key.password" "keyPassword" }}
  {{- range $property, $source := include "stream-ranker.secrets" . | fromYaml }}
    {{- with get $parameters $property }}
      {{- $credentials = append $credentials (dict "parameter" . "name" $source.secret "key" $source.key) }}
      {{- $reference = dict "name" $name }}
    {{- end }}
  {{- end }}
{{- end }}

{{- /* KEDA must start no worker during a repartition. Each entry is one ScaledObject's annotations. */}}
{{- $paused := dict "autoscaling.keda.sh/paused-replicas" "0" }}
{{- $forms := list dict }}
{{- if include "stream-ranker.repartitionsStopped" . }}
  {{- $forms = list $paused }}
{{- else if include "stream-ranker.repartitionsByHooks" . }}
  {{- $forms = append $forms (merge $paused (include "stream-ranker.standIn" 1 | fromYaml)) }}
{{- end }}
{{- range $annotations := $forms }}
---
apiVersion: keda.sh/v1alpha1
kind: ScaledObject
metadata:
  {{- include "stream-ranker.metadata" $ | nindent 2 }}
  {{- with $annotations }}
  annotations:
    {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  scaleTargetRef:
    apiVersion: apps/v1
    kind: StatefulSet
    name: {{ quote $name }}
  minReplicaCount: {{ int $options.minReplicas }}
  maxReplicaCount: {{ $max }}
  advanced:
    horizontalPodAutoscalerConfig:
      behavior:
        {{- toYaml $options.behavior | nindent 8 }}
  triggers:
    {{- /* Impressions from a producer with another partitioner wait in the reroute topic. */}}
    {{- range $topic := list $.Values.settings.impressions_topic (printf "%s-reroute" $.Values.settings.group_id) }}
    - type: kafka
      metadata:
        {{- mergeOverwrite (dict "topic" $topic) $metadata $options.triggerMetadata | toYaml | nindent 8 }}
      {{- with $reference }}
      authenticationRef:
        {{- toYaml . | nindent 8 }}
      {{- end }}
    {{- end }}
    {{- with $options.extraTriggers }}
    {{- toYaml . | nindent 4 }}
    {{- end }}
{{- end }}
{{- if $credentials }}
---
apiVersion: keda.sh/v1alpha1
kind: TriggerAuthentication
metadata:
  {{- include "stream-ranker.metadata" . | nindent 2 }}
spec:
  secretTargetRef:
    {{- toYaml $credentials | nindent 4 }}
  {{- if .Values.kafka.sasl.username }}
  configMapTargetRef:
    - parameter: username
      name: {{ quote $name }}
      key: username
  {{- end }}
{{- end }}
{{- end }}
