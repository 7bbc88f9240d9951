{{- $secrets := include "stream-ranker.secrets" . | fromYaml -}}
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
  replicas: {{ int .Values.replicas }}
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
      serviceAccountName: {{ include "stream-ranker.serviceAccount" . | quote }}
      automountServiceAccountToken: false
      # A Service named stream-ranker-metrics would set STREAM_RANKER_METRICS_PORT=tcp://...
      enableServiceLinks: false
      terminationGracePeriodSeconds: {{ int .Values.terminationGracePeriodSeconds }}
      securityContext:
        {{- toYaml .Values.podSecurityContext | nindent 8 }}
      containers:
        - name: worker
          image: {{ include "stream-ranker.image" . | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          command: [stream-ranker]
          args: [run]
          env:
            - name: STREAM_RANKER_CONFIG
              value: /etc/stream-ranker/config.toml
            - name: STREAM_RANKER_INSTANCE_ID
              valueFrom:
                fieldRef:
                  fieldPath: metadata.name
            {{- with .Values.extraEnv }}
            {{- toYaml . | nindent 12 }}
            {{- end }}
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
          resources:
            {{- toYaml .Values.resources | nindent 12 }}
          securityContext:
            {{- toYaml .Values.securityContext | nindent 12 }}
          terminationMessagePolicy: FallbackToLogsOnError
          volumeMounts:
            - name: config
              mountPath: /etc/stream-ranker
              readOnly: true
            - name: tmp
              mountPath: /tmp
            {{- if $secrets }}
            - name: kafka-secrets
              mountPath: /var/run/secrets/kafka
              readOnly: true
            {{- end }}
            {{- with .Values.extraVolumeMounts }}
            {{- toYaml . | nindent 12 }}
            {{- end }}
      volumes:
        - name: config
          configMap:
            name: {{ include "stream-ranker.fullname" . | quote }}
        - name: tmp
          emptyDir:
            sizeLimit: 128Mi
        {{- if $secrets }}
        - name: kafka-secrets
          projected:
            defaultMode: 288 # 0440: the pod reads them through its fsGroup
            sources:
              {{- range $property, $source := $secrets }}
              - secret:
                  name: {{ quote $source.secret }}
                  items:
                    - key: {{ quote $source.key }}
                      path: {{ quote $property }}
              {{- end }}
        {{- end }}
        {{- with .Values.extraVolumes }}
        {{- toYaml . | nindent 8 }}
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
      {{- range $field := list "imagePullSecrets" "priorityClassName" "nodeSelector" "tolerations" "affinity" }}
      {{- with get $.Values $field }}
      {{- dict $field . | toYaml | nindent 6 }}
      {{- end }}
      {{- end }}
