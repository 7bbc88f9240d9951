{{/*
A repartition has two forms, and each of these gives "true" or nothing.

`helm upgrade` does it in hooks, once for each partition count. The revision itself then holds
running workers, so it is safe to roll back to.
*/}}
{{- define "stream-ranker.repartitionsByHooks" -}}
{{- if and .Values.repartition .Release.IsUpgrade -}}
  {{- $live := lookup "apps/v1" "StatefulSet" .Release.Namespace (include "stream-ranker.fullname" .) -}}
  {{- $done := dig "metadata" "annotations" "stream-ranker/repartitioned-to" "" $live -}}
  {{- if ne $done (int .Values.settings.partitions | toString) }}true{{ end -}}
{{- end -}}
{{- end -}}

{{/* What applies `helm template` knows no upgrade. There the workers stop until the value is unset. */}}
{{- define "stream-ranker.repartitionsStopped" -}}
{{- if and .Values.repartition (not .Release.IsUpgrade) }}true{{ end -}}
{{- end -}}

{{/*
Annotations of a hook that stands in for the resource of its name. Helm deletes that resource to
make room, deletes the stand-in when the Job has ended, and then creates the resource anew.
*/}}
{{- define "stream-ranker.standIn" -}}
helm.sh/hook: pre-upgrade
helm.sh/hook-weight: {{ quote . }}
helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded
{{- end -}}
