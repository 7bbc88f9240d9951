{{- define "stream-ranker.name" -}}
{{- .Values.nameOverride | default .Chart.Name | trunc 63 | trimSuffix "-" -}}
{{- end -}}

{{/*
At most 52 characters: a StatefulSet adds 11 to make a label of its pods.
A release's name may start with a digit, but a Service's may not.
*/}}
{{- define "stream-ranker.fullname" -}}
{{- $name := include "stream-ranker.name" . -}}
{{- $joined := contains $name .Release.Name | ternary .Release.Name (printf "%s-%s" .Release.Name $name) -}}
{{- $full := .Values.fullnameOverride | default $joined | replace "." "-" -}}
{{- regexMatch "^[0-9]" $full | ternary (printf "sr-%s" $full) $full | trunc 52 | trimSuffix "-" -}}
{{- end -}}

{{/*
The parts beside the workers take (list $ "gateway"). Their own app name keeps their pods out of
the workers' selector, which cannot be changed.
*/}}
{{- define "stream-ranker.partName" -}}
{{- $room := sub 51 (len (last .)) | int -}}
{{- include "stream-ranker.fullname" (first .) | trunc $room | trimSuffix "-" }}-{{ last . -}}
{{- end -}}

{{- define "stream-ranker.partSelectorLabels" -}}
app.kubernetes.io/name: stream-ranker-{{ last . }}
app.kubernetes.io/instance: {{ (first .).Release.Name | quote }}
{{- end -}}

{{- define "stream-ranker.partMetadata" -}}
name: {{ include "stream-ranker.partName" . | quote }}
namespace: {{ (first .).Release.Namespace | quote }}
labels:
  {{- $all := include "stream-ranker.labels" (first .) | fromYaml }}
  {{- merge (include "stream-ranker.partSelectorLabels" . | fromYaml) $all | toYaml | nindent 2 }}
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
