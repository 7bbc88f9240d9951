{{- include "stream-ranker.defaults" . -}}
{{- if .Values.networkPolicy.enabled }}
{{- $options := .Values.networkPolicy }}
{{- /* An empty `from` would admit everyone. */}}
{{- $namespace := list (dict "podSelector" dict) }}
{{- $scrapers := $options.metricsFrom | default $namespace }}
{{- $names := list (include "stream-ranker.name" .) }}
{{- range list "gateway" "audit" "rules" "repartition" }}
  {{- $names = append $names (printf "stream-ranker-%s" .) }}
{{- end }}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "stream-ranker.metadata" . | nindent 2 }}
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/instance: {{ .Release.Name | quote }}
    matchExpressions:
      - {key: app.kubernetes.io/name, operator: In, values: {{ toJson $names }}}
  policyTypes: [Ingress{{ if $options.egress }}, Egress{{ end }}]
  ingress:
    - ports: [{port: metrics}]
      from:
        {{- toYaml $scrapers | nindent 8 }}
    {{- if .Values.gateway.enabled }}
    # The gateway's metrics share the callers' port.
    - ports: [{port: http}]
      from:
        {{- concat ($options.gatewayFrom | default $namespace) $options.metricsFrom | toYaml | nindent 8 }}
    {{- end }}
  {{- with $options.egress }}
  egress:
    - ports: [{port: 53, protocol: UDP}, {port: 53, protocol: TCP}]
    {{- toYaml . | nindent 4 }}
  {{- end }}
{{- end }}
