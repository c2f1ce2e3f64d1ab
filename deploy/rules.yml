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
      - alert: MtadQueryFailing
        expr: mtad_query_up == 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The query {{ $labels.query }} fails or gives no series, so its channels aren't watched.
      - alert: MtadStepsOwed
        expr: mtad_steps_owed > 10
        for: 1h
        labels: {severity: info}
        annotations:
          summary: Prometheus has yet to give {{ $value }} steps. They are scored if they come within a day.
      - alert: MtadStepsLost
        expr: increase(mtad_steps_lost_total[1h]) > 0
        labels: {severity: info}
        annotations:
          summary: Some steps were given up, so no fault in them was seen.
      - alert: MtadEntitiesUnwatched
        expr: mtad_entities_unwatched > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} entities are over --max-entities, and aren't watched."
      - alert: MtadCannotAlert
        expr: mtad_alertmanager_up == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The anomaly service can't reach {{ $labels.alertmanager }}.
      - alert: MtadEventsNotSent
        expr: increase(mtad_events_too_old_total[1h]) > 0
        labels: {severity: info}
        annotations:
          summary: Events ended during an outage, too long ago to alert. The dashboard lists them.
      - alert: MtadSettingsRefused
        expr: mtad_settings_up == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The last reload was refused, and the old settings stay in force. The dashboard gives the cause.
      - alert: MtadSilencesUnread
        expr: mtad_silences_up == 0
        for: 15m
        labels: {severity: info}
        annotations:
          summary: The anomaly service can't read Alertmanager's silences.
      - alert: MtadStoreRebuilt
        expr: time() - mtad_store_rebuilt_timestamp_seconds < 86400
        labels: {severity: warning}
        annotations:
          summary: The store was damaged, and was rebuilt from Prometheus. Check its disk.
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
      # A model is kept for a few days while its entity takes on a change.
      - alert: MtadModelsOld
        expr: count by (job) (mtad_model_age_seconds > on (job) group_left max by (job) (2 * mtad_refit_interval_seconds + 7 * 86400))
        labels: {severity: info}
        annotations:
          summary: "{{ $value }} entities have missed their refits for over a week."
