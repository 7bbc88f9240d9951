{{- define "stream-ranker.name" -}}
{{- .Values.nameOverride | default .Chart.Name | trunc 63 | trimSuffix "-" -}}
{{- end -}}

{{/* At most 52 characters: a StatefulSet adds 11 to make a label of its pods. */}}
{{- define "stream-ranker.fullname" -}}
{{- $name := include "stream-ranker.name" . -}}
{{- $joined := contains $name .Release.Name | ternary .Release.Name (printf "%s-%s" .Release.Name $name) -}}
{{- .Values.fullnameOverride | default $joined | replace "." "-" | trunc 52 | trimSuffix "-" -}}
{{- end -}}

{{- define "stream-ranker.selectorLabels" -}}
app.kubernetes.io/name: {{ include "stream-ranker.name" . | quote }}
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end -}}

{{- define "stream-ranker.labels" -}}
{{ include "stream-ranker.selectorLabels" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
helm.sh/chart: {{ printf "%s-%s" .Chart.Name .Chart.Version | replace "+" "_" }}
{{- end -}}

{{/* Ends in the labels, so that a caller can add to them. */}}
{{- define "stream-ranker.metadata" -}}
name: {{ include "stream-ranker.fullname" . | quote }}
namespace: {{ .Release.Namespace | quote }}
labels:
  {{- include "stream-ranker.labels" . | nindent 2 }}
{{- end -}}

{{- define "stream-ranker.image" -}}
{{- with .Values.image -}}
{{- if .digest -}}
{{ .repository }}@{{ .digest }}
{{- else -}}
{{ .repository }}:{{ .tag | default $.Chart.AppVersion }}
{{- end -}}
{{- end -}}
{{- end -}}

{{- define "stream-ranker.serviceAccount" -}}
{{- $fallback := .Values.serviceAccount.create | ternary (include "stream-ranker.fullname" .) "default" -}}
{{- .Values.serviceAccount.name | default $fallback -}}
{{- end -}}
