# Alert rules for Prometheus, which scrapes the service as the job "mtad", with honor_labels: true.
groups:
  # Leave this group out if the service has an --alertmanager, which gets these with their channels and reasons.
  - name: mtad-fleet
    rules:
      - alert: MtadRatioHigh
        expr: mtad_anomaly_ratio > 1
        for: 3m
        labels: {severity: warning}
        annotations:
          summary: '{{ $labels.entity }} scores {{ $value | printf "%.1f" }} times its threshold.'
      - alert: MtadConditionHolds
        expr: mtad_condition{kind!="unknown-entity"} == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.entity }} has the condition {{ $labels.kind }}."

  - name: mtad-service
    rules:
      - alert: MtadDown
        expr: up{job="mtad"} == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: The anomaly service at {{ $labels.instance }} doesn't answer.
      - alert: MtadBehind
        expr: mtad_prometheus_up == 0 or mtad_lag_seconds > 600
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The anomaly service can't read Prometheus, or can't keep up with it.
      - alert: MtadCannotAlert
        expr: mtad_alertmanager_up == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The anomaly service can't reach {{ $labels.alertmanager }}.
      - alert: MtadStoreFailing
        expr: mtad_store_up == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: The anomaly service can't write to its state folder, and scores nothing until it can.
      - alert: MtadFitsFailing
        expr: increase(mtad_fits_total{result="failure"}[1h]) > 0
        labels: {severity: info}
        annotations:
          summary: A fit has failed, and the earlier models stay in use. The dashboard gives the cause.
