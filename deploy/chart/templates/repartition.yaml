{{- if .Values.repartition }}
apiVersion: batch/v1
kind: Job
metadata:
  # A Job cannot be changed, so each upgrade makes a new one.
  name: {{ include "stream-ranker.fullname" . | trunc 44 | trimSuffix "-" }}-repartition-{{ .Release.Revision }}
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "stream-ranker.labels" . | nindent 4 }}
spec:
  # The command refuses to run until the last worker has left the group.
  backoffLimit: 6
  template:
    metadata:
      labels:
        {{- /* Another name keeps this pod out of the Service and the disruption budget. */}}
        {{- $own := dict "app.kubernetes.io/name" "stream-ranker-repartition" "app.kubernetes.io/instance" .Release.Name }}
        {{- merge $own .Values.podLabels | toYaml | nindent 8 }}
      {{- with .Values.podAnnotations }}
      annotations:
        {{- toYaml . | nindent 8 }}
      {{- end }}
    spec:
      {{- include "stream-ranker.pod" . | nindent 6 }}
      restartPolicy: Never
      containers:
        - name: repartition
          {{- include "stream-ranker.container" . | nindent 10 }}
          args: [repartition, --to, "{{ int .Values.settings.partitions }}"]
{{- end }}
