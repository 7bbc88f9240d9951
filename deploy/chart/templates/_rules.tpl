{{/* The rules as TOML. The value is that text already, or the same tables in YAML. */}}
{{- define "stream-ranker.rules" -}}
{{- if kindIs "string" .Values.rules -}}
{{ .Values.rules }}
{{- else -}}
{{- range $name, $value := .Values.rules -}}
{{ toJson $name }} = {{ include "stream-ranker.toml" $value }}
{{ end -}}
{{- end -}}
{{- end -}}

{{- define "stream-ranker.toml" -}}
{{- if kindIs "map" . -}}
  {{- $pairs := list -}}
  {{- range $name, $value := . -}}
    {{- if not (kindIs "invalid" $value) -}}
      {{- $pairs = append $pairs (printf "%s = %s" (toJson $name) (include "stream-ranker.toml" $value)) -}}
    {{- end -}}
  {{- end -}}
  {{- printf "{%s}" (join ", " $pairs) -}}
{{- else -}}
  {{- toJson . -}}
{{- end -}}
{{- end -}}

{{/* Named by its content, so that a node with a stale ConfigMap cannot apply the old rules. */}}
{{- define "stream-ranker.rulesFile" -}}
rules-{{ include "stream-ranker.rules" . | sha256sum | trunc 10 }}.toml
{{- end -}}
