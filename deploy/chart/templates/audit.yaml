{{- include "stream-ranker.defaults" . -}}
{{- if .Values.audit.enabled }}
{{- $options := .Values.audit }}
{{- if not .Values.settings.record_details }}
  {{- fail "audit needs settings.record_details: true" }}
{{- end }}
{{- $own := dict "root" . "part" "audit" "resources" $options.resources "scratch" $options.scratch }}
{{- $args := list "audit" "--since" $options.since }}
{{- with $options.reportsClaim }}
  {{- $_ := set $own "volumes" (list (dict "name" "reports" "persistentVolumeClaim" (dict "claimName" .))) }}
  {{- $_ := set $own "mounts" (list (dict "name" "reports" "mountPath" "/reports")) }}
  {{- /* The pod's name, so that each run keeps its report. */}}
  {{- $args = concat $args (list "--report" "/reports/$(STREAM_RANKER_INSTANCE_ID).html") }}
{{- end }}
{{- $_ := set $own "args" (concat $args $options.extraArgs) }}
apiVersion: batch/v1
kind: CronJob
metadata:
  {{- include "stream-ranker.partMetadata" (list . "audit") | nindent 2 }}
spec:
  schedule: {{ quote $options.schedule }}
  timeZone: {{ quote $options.timeZone }}
  concurrencyPolicy: Forbid
  jobTemplate:
    spec:
      backoffLimit: 1
      template:
        {{- include "stream-ranker.commandPod" $own | nindent 8 }}
{{- end }}
