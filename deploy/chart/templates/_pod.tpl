{{/* The Secrets to mount, as YAML: folder -> file -> {secret, key}. */}}
{{- define "stream-ranker.mounted" -}}
kafka: {{ include "stream-ranker.secrets" . | fromYaml | toJson }}
registry: {{ include "stream-ranker.registrySecrets" . | fromYaml | toJson }}
{{- end -}}

{{/*
What every pod shares: fields of the pod, then of its container. Both take a dict with `root`, and
optionally the pod's own `volumes` and `scratch` size, or the container's `mounts` and `resources`.
*/}}
{{- define "stream-ranker.pod" -}}
{{- $own := . -}}
{{- with .root -}}
serviceAccountName: {{ include "stream-ranker.serviceAccount" . | quote }}
automountServiceAccountToken: false
# A Service named stream-ranker-metrics would set STREAM_RANKER_METRICS_PORT=tcp://...
enableServiceLinks: false
# As PID 1, a process would never see a SIGTERM that came before its handler.
shareProcessNamespace: true
securityContext:
  {{- toYaml .Values.podSecurityContext | nindent 2 }}
volumes:
  - name: config
    configMap:
      name: {{ include "stream-ranker.fullname" . | quote }}
  - name: tmp
    emptyDir:
      sizeLimit: {{ $own.scratch | default "128Mi" }}
  {{- range $folder, $secrets := include "stream-ranker.mounted" . | fromYaml }}
  {{- if $secrets }}
  - name: {{ $folder }}-secrets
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
  {{- end }}
  {{- with concat ($own.volumes | default list) (.Values.extraVolumes | default list) }}
  {{- toYaml . | nindent 2 }}
  {{- end }}
{{- range $field := list "imagePullSecrets" "priorityClassName" "nodeSelector" "tolerations" "affinity" }}
{{- with get $own.root.Values $field }}
{{- dict $field . | toYaml | nindent 0 }}
{{- end }}
{{- end }}
{{- end -}}
{{- end -}}

{{- define "stream-ranker.container" -}}
{{- $own := . -}}
{{- with .root -}}
image: {{ include "stream-ranker.image" . | quote }}
imagePullPolicy: {{ .Values.image.pullPolicy }}
command: [stream-ranker]
env:
  - name: STREAM_RANKER_CONFIG
    value: /etc/stream-ranker/config.toml
  - name: STREAM_RANKER_INSTANCE_ID
    valueFrom:
      fieldRef:
        fieldPath: metadata.name
  {{- with .Values.extraEnv }}
  {{- toYaml . | nindent 2 }}
  {{- end }}
resources:
  {{- toYaml (hasKey $own "resources" | ternary $own.resources .Values.resources) | nindent 2 }}
securityContext:
  {{- toYaml .Values.securityContext | nindent 2 }}
terminationMessagePolicy: FallbackToLogsOnError
volumeMounts:
  - name: config
    mountPath: /etc/stream-ranker
    readOnly: true
  - name: tmp
    mountPath: /tmp
  {{- range $folder, $secrets := include "stream-ranker.mounted" . | fromYaml }}
  {{- if $secrets }}
  - name: {{ $folder }}-secrets
    mountPath: /var/run/secrets/{{ $folder }}
    readOnly: true
  {{- end }}
  {{- end }}
  {{- with concat ($own.mounts | default list) (.Values.extraVolumeMounts | default list) }}
  {{- toYaml . | nindent 2 }}
  {{- end }}
{{- end -}}
{{- end -}}

{{/* The template of a pod that runs one command. Takes the dict above, with `part` and `args`. */}}
{{- define "stream-ranker.commandPod" -}}
metadata:
  labels:
    {{- $selector := include "stream-ranker.partSelectorLabels" (list .root .part) | fromYaml }}
    {{- merge $selector .root.Values.podLabels | toYaml | nindent 4 }}
  {{- with .root.Values.podAnnotations }}
  annotations:
    {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  {{- include "stream-ranker.pod" . | nindent 2 }}
  restartPolicy: Never
  containers:
    - name: {{ .part }}
      {{- include "stream-ranker.container" . | nindent 6 }}
      args: {{ toJson .args }}
{{- end -}}

{{/* Takes (list $ port). */}}
{{- define "stream-ranker.probes" -}}
{{- range $probe, $path := dict "startup" "/healthz" "liveness" "/healthz" "readiness" "/readyz" }}
{{ $probe }}Probe:
  httpGet:
    path: {{ $path }}
    port: {{ last $ }}
  {{- get (first $).Values.probes $probe | toYaml | nindent 2 }}
{{- end }}
{{- end -}}

{{/* Prefers different nodes and zones for the pods with these labels, given as YAML. */}}
{{- define "stream-ranker.spread" -}}
{{- range list "kubernetes.io/hostname" "topology.kubernetes.io/zone" }}
- topologyKey: {{ . }}
  maxSkew: 1
  whenUnsatisfiable: ScheduleAnyway
  labelSelector:
    matchLabels:
      {{- $ | nindent 6 }}
{{- end }}
{{- end -}}
