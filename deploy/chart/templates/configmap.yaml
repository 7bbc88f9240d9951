{{- include "stream-ranker.defaults" . -}}
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "stream-ranker.metadata" . | nindent 2 }}
data:
  config.toml: |
    {{- include "stream-ranker.config" . | nindent 4 }}
  {{- if not (kindIs "invalid" .Values.rules) }}
  {{ include "stream-ranker.rulesFile" . }}: {{ include "stream-ranker.rules" . | toJson }}
  {{- end }}
  {{- with .Values.kafka.sasl.username }}
  # For KEDA, which takes a user name only by reference.
  username: {{ quote . }}
  {{- end }}
