{{- include "stream-ranker.defaults" . -}}
{{- if .Values.serviceMonitor.enabled }}
{{- $workers := dict "port" "metrics" "metadata" (include "stream-ranker.metadata" .) "selector" (include "stream-ranker.selectorLabels" .) }}
{{- $services := list $workers }}
{{- if .Values.gateway.enabled }}
  {{- $part := list . "gateway" }}
  {{- $gateway := dict "port" "http" "metadata" (include "stream-ranker.partMetadata" $part) "selector" (include "stream-ranker.partSelectorLabels" $part) }}
  {{- $services = append $services $gateway }}
{{- end }}
{{- range $service := $services }}
---
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  {{- $service.metadata | nindent 2 }}
    {{- with $.Values.serviceMonitor.labels }}
    {{- toYaml . | nindent 4 }}
    {{- end }}
spec:
  selector:
    matchLabels:
      {{- $service.selector | nindent 6 }}
  endpoints:
    - port: {{ $service.port }}
      path: /metrics
      interval: {{ $.Values.serviceMonitor.interval }}
      relabelings:
        # The pod's name outlives its address, and is also its id in Kafka.
        - action: replace
          sourceLabels: [__meta_kubernetes_pod_name]
          targetLabel: instance
        {{- if eq $service.port "http" }}
        # The alerts and the dashboard find the gateway by the workers' job.
        - action: replace
          replacement: {{ $.Values.prometheusRule.job | default (include "stream-ranker.fullname" $) }}-gateway
          targetLabel: job
        {{- end }}
      {{- with $.Values.serviceMonitor.metricRelabelings }}
      metricRelabelings:
        {{- toYaml . | nindent 8 }}
      {{- end }}
{{- end }}
{{- end }}
