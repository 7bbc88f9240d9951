{{- include "stream-ranker.defaults" . -}}
{{- $byHooks := include "stream-ranker.repartitionsByHooks" . }}
{{- $name := include "stream-ranker.fullname" . }}
{{- if $byHooks }}
apiVersion: apps/v1
kind: StatefulSet
metadata:
  {{- include "stream-ranker.metadata" . | nindent 2 }}
  annotations:
    {{- include "stream-ranker.standIn" 2 | nindent 4 }}
spec:
  replicas: 0
  {{- include "stream-ranker.workers" . | nindent 2 }}
---
{{- end }}
{{- if or $byHooks (include "stream-ranker.repartitionsStopped" .) }}
apiVersion: batch/v1
kind: Job
metadata:
  {{- /* A Job cannot be changed. Helm replaces a hook, and the plain one needs a new name. */}}
  name: {{ $name | trunc 44 | trimSuffix "-" }}-repartition{{ if not $byHooks }}-{{ .Release.Revision }}{{ end }}
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "stream-ranker.labels" . | nindent 4 }}
  {{- if $byHooks }}
  annotations:
    helm.sh/hook: pre-upgrade
    helm.sh/hook-weight: "3"
    helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded
  {{- end }}
spec:
  backoffLimit: 3
  template:
    {{- /* It touches nothing until the last worker has left the group, or timed out of it. */}}
    {{- $wait := add .Values.terminationGracePeriodSeconds 120 | toString }}
    {{- $args := list "repartition" "--to" (int .Values.settings.partitions | toString) "--wait" $wait }}
    {{- include "stream-ranker.commandPod" (dict "root" . "part" "repartition" "args" $args) | nindent 4 }}
{{- end }}
