{{- include "stream-ranker.defaults" . -}}
{{- if .Values.gateway.enabled }}
{{- $options := .Values.gateway }}
{{- $part := list . "gateway" }}
{{- $selector := include "stream-ranker.partSelectorLabels" $part }}
{{- $own := dict "root" . "resources" $options.resources }}
{{- $args := list "serve" "--host" (.Values.settings.metrics_host | default "0.0.0.0") }}
{{- range $flag, $value := dict "port" $options.port "timeout-ms" $options.timeoutMs "max-in-flight" $options.maxInFlight "drain-seconds" $options.drainSeconds }}
  {{- $args = concat $args (list (printf "--%s" $flag) (toJson $value)) }}
{{- end }}
{{- if and $options.apiKeys.secret $options.noAuth }}
  {{- fail "gateway takes apiKeys.secret or noAuth, not both" }}
{{- else if $options.noAuth }}
  {{- $args = append $args "--no-auth" }}
{{- else }}
  {{- $secret := required "gateway.apiKeys.secret must name the Secret with the callers' keys, unless gateway.noAuth is true" $options.apiKeys.secret }}
  {{- /* A whole folder, because a file mounted by subPath never follows its Secret. */}}
  {{- $source := dict "secret" (dict "name" $secret "items" (list (dict "key" $options.apiKeys.key "path" "keys"))) }}
  {{- $_ := set $own "volumes" (list (dict "name" "api-keys" "projected" (dict "defaultMode" 288 "sources" (list $source)))) }}
  {{- $_ := set $own "mounts" (list (dict "name" "api-keys" "mountPath" "/var/run/secrets/gateway" "readOnly" true)) }}
  {{- $args = concat $args (list "--api-keys-file" "/var/run/secrets/gateway/keys") }}
{{- end }}
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "stream-ranker.partMetadata" $part | nindent 2 }}
  annotations:
    stream-ranker/replicas: {{ int $options.replicas | quote }}
spec:
  {{- $live := lookup "apps/v1" "Deployment" .Release.Namespace (include "stream-ranker.partName" $part) }}
  replicas: {{ include "stream-ranker.count" (list $live (int $options.replicas)) }}
  strategy:
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
  selector:
    matchLabels:
      {{- $selector | nindent 6 }}
  template:
    metadata:
      labels:
        {{- merge (fromYaml $selector) .Values.podLabels | toYaml | nindent 8 }}
      annotations:
        checksum/config: {{ include "stream-ranker.config" . | sha256sum | quote }}
        {{- with .Values.podAnnotations }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
    spec:
      {{- include "stream-ranker.pod" $own | nindent 6 }}
      terminationGracePeriodSeconds: {{ add $options.drainSeconds 25 }}
      containers:
        - name: gateway
          {{- include "stream-ranker.container" $own | nindent 10 }}
          args: {{ toJson $args }}
          ports:
            - name: http
              containerPort: {{ int $options.port }}
          {{- include "stream-ranker.probes" (list . "http") | trim | nindent 10 }}
      topologySpreadConstraints:
        {{- include "stream-ranker.spread" $selector | trim | nindent 8 }}
---
apiVersion: v1
kind: Service
metadata:
  {{- include "stream-ranker.partMetadata" $part | nindent 2 }}
  {{- with $options.service.annotations }}
  annotations:
    {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  type: {{ $options.service.type }}
  selector:
    {{- $selector | nindent 4 }}
  ports:
    - name: http
      port: {{ int $options.port }}
      targetPort: http
{{- if .Values.podDisruptionBudget.enabled }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  {{- include "stream-ranker.partMetadata" $part | nindent 2 }}
spec:
  maxUnavailable: {{ toJson .Values.podDisruptionBudget.maxUnavailable }}
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels:
      {{- $selector | nindent 6 }}
{{- end }}
{{- end }}
