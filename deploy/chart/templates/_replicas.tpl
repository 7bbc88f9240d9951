{{/*
Helm 4 applies on the server. Once `kubectl scale` or an autoscaler has set a replica count, any
other count is a conflict, which Helm meets halfway through an upgrade. And under either Helm, a
count that drops out of the manifest can fall back to 1. So these look at the live resource. Its
annotation stream-ranker/replicas holds the value behind the last manifest, if that had a count.
*/}}

{{- define "stream-ranker.appliedOnServer" -}}
{{- range dig "metadata" "managedFields" list . -}}
  {{- if and (hasPrefix "helm" .manager) (eq .operation "Apply") }}true{{ end -}}
{{- end -}}
{{- end -}}

{{/* The JSON patch that takes the count from those Helm would conflict with, or nothing. */}}
{{- define "stream-ranker.rivals" -}}
{{- $patch := list -}}
{{- range $index, $entry := dig "metadata" "managedFields" list . -}}
  {{- if and (hasKey (dig "fieldsV1" "f:spec" dict $entry) "f:replicas") (not (hasPrefix "helm" $entry.manager)) -}}
    {{- $path := printf "/metadata/managedFields/%d" $index -}}
    {{- $test := dict "op" "test" "path" (printf "%s/manager" $path) "value" $entry.manager -}}
    {{- $patch = concat (list $test (dict "op" "remove" "path" $path)) $patch -}}
  {{- end -}}
{{- end -}}
{{- if and $patch (include "stream-ranker.appliedOnServer" .) }}{{ toJson $patch }}{{ end -}}
{{- end -}}

{{/* Takes (list live wanted). A count set from outside stays, until the value changes. */}}
{{- define "stream-ranker.count" -}}
{{- $live := first . -}}
{{- $wanted := last . -}}
{{- $count := dig "spec" "replicas" 0 $live | int -}}
{{- $before := dig "metadata" "annotations" "stream-ranker/replicas" "" $live -}}
{{- $patch := include "stream-ranker.rivals" $live -}}
{{- if and (eq $before (toString $wanted)) (include "stream-ranker.appliedOnServer" $live) -}}
  {{- $count -}}
{{- else if or (not $patch) (eq $count $wanted) -}}
  {{- $wanted -}}
{{- else if not $before -}}
  {{- $count -}}
{{- else -}}
  {{- $command := printf "kubectl --namespace %s patch %s %s --type=json --patch='%s'" $live.metadata.namespace (lower $live.kind) $live.metadata.name $patch -}}
  {{- fail (printf "replicas is now %d, but kubectl or an autoscaler owns the count, and has set it to %d. Nothing was changed. Give the count back to Helm, and upgrade again: %s" $wanted $count $command) -}}
{{- end -}}
{{- end -}}

{{/* The workers' count, or nothing where it is left to KEDA. */}}
{{- define "stream-ranker.replicas" -}}
{{- $name := include "stream-ranker.fullname" . -}}
{{- $live := lookup "apps/v1" "StatefulSet" .Release.Namespace $name -}}
{{- if not .Values.autoscaling.enabled -}}
  {{- include "stream-ranker.count" (list $live (int .Values.replicas)) -}}
{{- else if $live -}}
  {{- $hadCount := or (dig "metadata" "annotations" "stream-ranker/replicas" "" $live) (not (lookup "keda.sh/v1alpha1" "ScaledObject" .Release.Namespace $name)) -}}
  {{- $wouldFall := and $hadCount (not (include "stream-ranker.rivals" $live)) -}}
  {{- if or $wouldFall (include "stream-ranker.repartitionsByHooks" .) -}}
    {{- max $live.spec.replicas .Values.autoscaling.minReplicas -}}
  {{- end -}}
{{- end -}}
{{- end -}}
