{{- include "stream-ranker.defaults" . -}}
{{- if not (kindIs "invalid" .Values.rules) }}
apiVersion: batch/v1
kind: Job
metadata:
  {{- include "stream-ranker.partMetadata" (list . "rules") | nindent 2 }}
  annotations:
    helm.sh/hook: post-install,post-upgrade,post-rollback
    helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded
spec:
  backoffLimit: 2
  template:
    {{- /* With --if-changed, rules that the chart has applied before undo nothing done since. */}}
    {{- $file := printf "/etc/stream-ranker/%s" (include "stream-ranker.rulesFile" .) }}
    {{- $args := list "rules" "apply" $file "--if-changed" }}
    {{- $resources := dict "requests" (dict "cpu" "100m" "memory" "256Mi") "limits" (dict "memory" "512Mi") }}
    {{- include "stream-ranker.commandPod" (dict "root" . "part" "rules" "args" $args "resources" $resources) | nindent 4 }}
{{- end }}
