{{/*
`helm upgrade --reuse-values` takes the defaults of the chart that is installed, so what was added
since is absent. This fills it in, and every template begins with it.
*/}}
{{- define "stream-ranker.defaults" -}}
{{- include "stream-ranker.fill" (list .Values (.Files.Get "files/added-values.yaml" | fromYaml)) -}}
{{- end -}}

{{/* Free-form maps are taken whole, or a key that was removed with null would come back. */}}
{{- define "stream-ranker.fill" -}}
{{- $values := first . -}}
{{- range $key, $default := last . -}}
  {{- if kindIs "invalid" (index $values $key) -}}
    {{- $_ := set $values $key $default -}}
  {{- else if and (kindIs "map" $default) (not (has $key (list "resources" "config"))) -}}
    {{- include "stream-ranker.fill" (list (get $values $key) $default) -}}
  {{- end -}}
{{- end -}}
{{- end -}}
