# The defaults of values.yaml that the first released chart lacks, for --reuse-values.
# Helm does not let a template read values.yaml itself. A test holds the two equal.
schemaRegistry:
  url: ''
  basicAuth: {secret: '', key: user-info}
  bearerToken: {secret: '', key: token}
  tls:
    ca: {secret: '', key: ca.crt}
    client: {secret: '', certificateKey: tls.crt, privateKeyKey: tls.key}
  properties: {}
  secretProperties: {}
gateway:
  enabled: false
  replicas: 2
  port: 8080
  apiKeys: {secret: '', key: keys}
  noAuth: false
  timeoutMs: 250
  maxInFlight: 1000
  drainSeconds: 5
  service:
    type: ClusterIP
    annotations: {}
  resources:
    requests: {cpu: 250m, memory: 128Mi}
    limits: {memory: 512Mi}
audit:
  enabled: false
  schedule: 0 4 * * *
  timeZone: Etc/UTC
  since: 1d
  reportsClaim: ''
  extraArgs: []
  scratch: 20Gi
  resources:
    requests: {cpu: 500m, memory: 2Gi}
    limits: {memory: 3Gi}
networkPolicy:
  enabled: false
  metricsFrom: []
  gatewayFrom: []
  egress: []
strimzi:
  topics:
    market:
      enabled: true
      config: {cleanup.policy: compact, max.message.bytes: 4194304, segment.bytes: 16777216, segment.ms: 600000, delete.retention.ms: 600000}
    control:
      enabled: true
      config: {cleanup.policy: compact}
    feedback:
      enabled: true
      config: {cleanup.policy: delete}
    replies:
      enabled: true
      partitions: 48
      config: {cleanup.policy: delete, retention.ms: 600000, segment.ms: 600000}
