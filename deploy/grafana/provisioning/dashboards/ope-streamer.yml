apiVersion: 1
providers:
  - name: ope-streamer
    type: file
    options:
      path: /etc/grafana/dashboards
