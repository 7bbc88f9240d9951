{{- include "stream-ranker.defaults" . -}}
{{- if .Values.prometheusRule.enabled }}
{{- $options := .Values.prometheusRule }}
{{- /* Narrow the shared rules to this release, so that two releases do not alert for each other. */}}
{{- /* The quote stays open, for the gateway's job adds a suffix. */}}
{{- $selector := printf `namespace=%q, job="%s` .Release.Namespace ($options.job | default (include "stream-ranker.fullname" .)) }}
{{- $group := first (.Files.Get "files/alerts.yaml" | fromYaml).groups }}
{{- $rules := list }}
{{- $unused := deepCopy $options.overrides }}
{{- range $rule := $group.rules }}
  {{- $override := get $options.overrides $rule.alert | default dict }}
  {{- $_ := unset $unused $rule.alert }}
  {{- $expr := replace `job="stream-ranker` $selector $rule.expr }}
  {{- if hasKey $override "threshold" }}
    {{- if not (contains "# threshold" $expr) }}
      {{- fail (printf "prometheusRule.overrides: %s has no threshold" $rule.alert) }}
    {{- end }}
    {{- $expr = regexReplaceAllLiteral `[0-9.]+ # threshold` $expr (printf "%s # threshold" (toJson $override.threshold | trimAll `"`)) }}
  {{- end }}
  {{- $_ := set $rule "expr" $expr }}
  {{- $_ := mergeOverwrite $rule (pick $override "for") }}
  {{- $_ := mergeOverwrite $rule.labels $options.alertLabels (pick $override "severity") }}
  {{- with $options.runbookUrl }}
    {{- $_ := set $rule.annotations "runbook_url" (printf "%s#%s" . (lower $rule.alert)) }}
  {{- end }}
  {{- if dig "enabled" true $override }}
    {{- $rules = append $rules $rule }}
  {{- end }}
{{- end }}
{{- range $name, $_ := $unused }}
  {{- fail (printf "prometheusRule.overrides: there is no alert named %s" $name) }}
{{- end }}
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  {{- include "stream-ranker.metadata" . | nindent 2 }}
    {{- with $options.labels }}
    {{- toYaml . | nindent 4 }}
    {{- end }}
spec:
  groups:
    {{- list (set $group "rules" $rules) | toYaml | nindent 4 }}
{{- end }}
