{{- include "stream-ranker.defaults" . -}}
apiVersion: v1
kind: Service
metadata:
  {{- include "stream-ranker.metadata" . | nindent 2 }}
spec:
  clusterIP: None
  # A pod that is restoring or has lost its broker is the one to watch.
  publishNotReadyAddresses: true
  selector:
    {{- include "stream-ranker.selectorLabels" . | nindent 4 }}
  ports:
    - name: metrics
      port: {{ int .Values.settings.metrics_port }}
      targetPort: metrics
