# A StatefulSet for its names, not for storage: a pod that returns under its old name takes
# over its transactional id, which aborts what it left open at once instead of by timeout.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  {{- include "stream-ranker.metadata" . | nindent 2 }}
spec:
  {{- if not .Values.autoscaling.enabled }}
  {{- if gt (int .Values.replicas) (int .Values.settings.partitions) }}
  {{- fail (printf "replicas (%d) is above settings.partitions (%d): the extra pods would be idle" (int .Values.replicas) (int .Values.settings.partitions)) }}
  {{- end }}
  replicas: {{ .Values.repartition | ternary 0 (int .Values.replicas) }}
  {{- end }}
  serviceName: {{ include "stream-ranker.fullname" . | quote }}
  # Pods that start together share one rebalance. Updates still go one pod at a time.
  podManagementPolicy: Parallel
  minReadySeconds: {{ int .Values.minReadySeconds }}
  selector:
    matchLabels:
      {{- include "stream-ranker.selectorLabels" . | nindent 6 }}
  template:
    metadata:
      labels:
        {{- merge (include "stream-ranker.selectorLabels" . | fromYaml) .Values.podLabels | toYaml | nindent 8 }}
      annotations:
        checksum/config: {{ include "stream-ranker.config" . | sha256sum | quote }}
        {{- with .Values.podAnnotations }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
    spec:
      {{- include "stream-ranker.pod" . | nindent 6 }}
      terminationGracePeriodSeconds: {{ int .Values.terminationGracePeriodSeconds }}
      containers:
        - name: worker
          {{- include "stream-ranker.container" . | nindent 10 }}
          args: [run]
          ports:
            - name: metrics
              containerPort: {{ int .Values.settings.metrics_port }}
          {{- range $probe, $path := dict "startup" "/healthz" "liveness" "/healthz" "readiness" "/readyz" }}
          {{ $probe }}Probe:
            httpGet:
              path: {{ $path }}
              port: metrics
            {{- get $.Values.probes $probe | toYaml | nindent 12 }}
          {{- end }}
      topologySpreadConstraints:
        {{- with .Values.topologySpreadConstraints }}
        {{- toYaml . | nindent 8 }}
        {{- else }}
        {{- range list "kubernetes.io/hostname" "topology.kubernetes.io/zone" }}
        - topologyKey: {{ . }}
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              {{- include "stream-ranker.selectorLabels" $ | nindent 14 }}
        {{- end }}
        {{- end }}
