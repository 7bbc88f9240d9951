apiVersion: 1
providers:
  - name: stream-ranker
    type: file
    options:
      path: /etc/dashboards
