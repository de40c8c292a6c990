apiVersion: 1
providers:
  - name: prebunk
    type: file
    options:
      path: /etc/grafana/dashboards
