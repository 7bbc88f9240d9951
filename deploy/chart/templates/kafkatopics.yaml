{{- include "stream-ranker.defaults" . -}}
{{- if .Values.strimzi.enabled }}
{{- $settings := .Values.settings }}
{{- $cluster := required "strimzi.cluster must name the Kafka resource" .Values.strimzi.cluster }}
{{- $names := dict
  "impressions" $settings.impressions_topic
  "relevance" $settings.relevance_topic
  "rankings" $settings.rankings_topic
  "deadLetters" ($settings.dead_letter_topic | default (printf "%s-dead-letters" $settings.group_id))
  "reroute" (printf "%s-reroute" $settings.group_id)
  "state" (printf "%s-state" $settings.group_id)
  "market" (printf "%s-market" $settings.group_id)
  "control" (printf "%s-control" $settings.group_id)
}}
{{- $roles := dict }}
{{- if .Values.gateway.enabled }}
  {{- $_ := set $roles (printf "%s-replies" $settings.group_id) "replies" }}
{{- end }}
{{- /* Only where it is used: the name is common, and the topic may be someone else's. */}}
{{- if or .Values.gateway.enabled .Values.audit.enabled }}
  {{- $_ := set $roles ($settings.feedback_topic | default "feedback") "feedback" }}
{{- end }}
{{- range $role, $name := $names }}
  {{- $_ := set $roles $name $role }}
{{- end }}
{{- /* A pattern names no topic, so whoever calls from one creates it. */}}
{{- range $name := $settings.reply_topics }}
  {{- if not (regexMatch `[*?[]` $name) }}
    {{- $_ := set $roles $name (get $roles $name | default "replies") }}
  {{- end }}
{{- end }}
{{- range $name, $role := $roles }}
{{- $topic := get $.Values.strimzi.topics $role }}
{{- if $topic.enabled }}
{{- /* Strimzi would apply this to a live topic, and Kafka would drop records before a worker objects. */}}
{{- $needed := get (dict "state" "compact" "market" "compact" "control" "compact" "reroute" "delete" "deadLetters" "delete") $role }}
{{- if and $needed (ne $needed (get $topic.config "cleanup.policy")) }}
  {{- fail (printf "strimzi.topics.%s must keep cleanup.policy=%s, or records are lost" $role $needed) }}
{{- end }}
{{- /* Kafka allows names that Kubernetes does not. The hash keeps a_b apart from a-b. */}}
{{- $resource := regexReplaceAll "[^a-z0-9]+" (lower $name) "-" | trunc 200 | trimAll "-" }}
{{- if ne $resource $name }}
  {{- $resource = printf "%s-%s" $resource (sha256sum $name | trunc 8) | trimPrefix "-" }}
{{- end }}
---
apiVersion: {{ $.Values.strimzi.apiVersion }}
kind: KafkaTopic
metadata:
  name: {{ quote $resource }}
  namespace: {{ $.Values.strimzi.namespace | default $.Release.Namespace | quote }}
  labels:
    {{- include "stream-ranker.labels" $ | nindent 4 }}
    strimzi.io/cluster: {{ quote $cluster }}
  annotations:
    # Deleting this resource deletes the topic and its records.
    helm.sh/resource-policy: keep
spec:
  topicName: {{ quote $name }}
  partitions: {{ has $role (list "market" "control") | ternary 1 ($topic.partitions | default $settings.partitions) | int }}
  {{- with $settings.replication_factor }}
  replicas: {{ int . }}
  {{- end }}
  config:
    {{- range $key, $value := $topic.config }}
    {{ quote $key }}: {{ toJson $value }}
    {{- end }}
{{- end }}
{{- end }}
{{- end }}
