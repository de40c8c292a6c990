global:
  scrape_interval: 5s
  evaluation_interval: 5s

rule_files:
  - alerts.yml

scrape_configs:
  # The rules and the dashboard treat a job as one --group. Give each further group a job of its own,
  # with a name that starts with "prebunk".
  - job_name: prebunk
    # Compose answers with one address for each replica.
    dns_sd_configs:
      - names: [scheduler]
        type: A
        port: 9788
        refresh_interval: 5s
