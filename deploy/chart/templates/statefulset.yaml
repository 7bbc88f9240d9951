{{- include "stream-ranker.defaults" . }}
{{- if and (not .Values.autoscaling.enabled) (gt (int .Values.replicas) (int .Values.settings.partitions)) }}
  {{- fail (printf "replicas (%d) is above settings.partitions (%d): the extra pods would be idle" (int .Values.replicas) (int .Values.settings.partitions)) }}
{{- end }}
{{- $replicas := include "stream-ranker.replicas" . }}
{{- $annotations := dict }}
{{- if $replicas }}
  {{- $_ := set $annotations "stream-ranker/replicas" (int .Values.replicas | toString) }}
{{- end }}
{{- if include "stream-ranker.repartitionsStopped" . }}
  {{- $replicas = .Values.autoscaling.enabled | ternary "" "0" }}
  {{- $annotations = dict }}
{{- else if .Values.repartition }}
  {{- $_ := set $annotations "stream-ranker/repartitioned-to" (int .Values.settings.partitions | toString) }}
{{- end }}
# A StatefulSet for its names, not for storage: a pod that returns under its old name takes
# over its transactional id, which aborts what it left open at once instead of by timeout.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  {{- include "stream-ranker.metadata" . | nindent 2 }}
  {{- with $annotations }}
  annotations:
    {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  {{- with $replicas }}
  replicas: {{ . }}
  {{- end }}
  {{- include "stream-ranker.workers" . | nindent 2 }}

{{- define "stream-ranker.workers" -}}
serviceName: {{ include "stream-ranker.fullname" . | quote }}
# Pods that start together share one rebalance. Updates still go one pod at a time.
podManagementPolicy: Parallel
minReadySeconds: {{ int .Values.minReadySeconds }}
selector:
  matchLabels:
    {{- include "stream-ranker.selectorLabels" . | nindent 4 }}
template:
  metadata:
    labels:
      {{- merge (include "stream-ranker.selectorLabels" . | fromYaml) .Values.podLabels | toYaml | nindent 6 }}
    annotations:
      checksum/config: {{ include "stream-ranker.config" . | sha256sum | quote }}
      {{- with .Values.podAnnotations }}
      {{- toYaml . | nindent 6 }}
      {{- end }}
  spec:
    {{- include "stream-ranker.pod" (dict "root" .) | nindent 4 }}
    terminationGracePeriodSeconds: {{ int .Values.terminationGracePeriodSeconds }}
    containers:
      - name: worker
        {{- include "stream-ranker.container" (dict "root" .) | nindent 8 }}
        args: [run]
        ports:
          - name: metrics
            containerPort: {{ int .Values.settings.metrics_port }}
        {{- include "stream-ranker.probes" (list . "metrics") | trim | nindent 8 }}
    topologySpreadConstraints:
      {{- with .Values.topologySpreadConstraints }}
      {{- toYaml . | nindent 6 }}
      {{- else }}
      {{- include "stream-ranker.spread" (include "stream-ranker.selectorLabels" .) | trim | nindent 6 }}
      {{- end }}
{{- end }}
