# Alert rules for cpod. Scrape the metrics port of every proxy as the job "cpod".
groups:
  - name: cpod-keys
    rules:
      - alert: CpodKeyOutOfReach
        expr: cpod_fragment_margin < 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Fewer than k fragments of {{ $labels.policy }} are within reach, so its fields get 503. Bring stores back."
      - alert: CpodNoFragmentToSpare
        expr: cpod_fragment_margin == 0 and cpod_fragments_missing > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "One more lost fragment puts the key of {{ $labels.policy }} out of reach. Bring a store back, or rotate."
      - alert: CpodFragmentMissing
        expr: cpod_fragments_missing > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.policy }} lacks a fragment. See cpod status."
      - alert: CpodStoreDown
        expr: cpod_store_up == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.store }} does not answer {{ $labels.instance }}."
      - alert: CpodKeysUnwatched
        expr: time() - cpod_survey_timestamp_seconds > 600
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot read the state of the keys, so the other key alerts cannot fire."
      - alert: CpodPolicyExpiresSoon
        expr: (cpod_policy_expiry_timestamp_seconds - time()) > 0 < 30 * 86400
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.policy }} expires within 30 days."
      - alert: CpodKeyDestroyedSoon
        expr: cpod_policy_destruction_timestamp_seconds - time() < 3 * 86400
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "The key of {{ $labels.policy }} will be destroyed within 3 days. Act now if that is not intended."
      - alert: CpodErasureWaiting
        expr: cpod_pending_erasures > 0
        for: 7d
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.policy }} has had erasures pending for a week. See cpod status."
      - alert: CpodBackupOverdue
        expr: time() - cpod_offsite_backup_timestamp_seconds > 3 * 3600
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: "No backup has left {{ $labels.instance }} for 3 hours. See cpod status."
  - name: cpod-proxies
    rules:
      - alert: CpodDown
        expr: up{job="cpod"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer."
      - alert: CpodNotReady
        expr: cpod_ready == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} is not ready. /_cpod/ready gives the reason."
      - alert: CpodFailing
        expr: >-
          sum without (code) (rate(cpod_refusals_total{code=~"CPOD_UNAVAILABLE|CPOD_UPSTREAM_FAILED|CPOD_INTERNAL_ERROR"}[5m]))
          / sum without (status) (rate(cpod_requests_total[5m])) > 0.02
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "Over 2% of requests to {{ $labels.instance }} fail. cpod_refusals_total gives the cause."
      - alert: CpodBusy
        expr: rate(cpod_refusals_total{code="CPOD_BUSY"}[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} turns requests away. Add workers or proxies."
      - alert: CpodSlow
        expr: >-
          (rate(cpod_request_duration_seconds_sum[5m]) - rate(cpod_upstream_duration_seconds_sum[5m]))
          / rate(cpod_request_duration_seconds_count[5m]) > 0.5
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Requests to {{ $labels.instance }} take over 0.5 s more than Salesforce takes to answer."
      - alert: CpodUnreadableTokens
        expr: increase(cpod_values_unreadable_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "Salesforce holds tokens that are damaged, or that the catalog does not know."
      - alert: CpodErrorsLogged
        expr: increase(cpod_log_lines_total{level="error"}[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has logged an error."
      - alert: CpodWorkersDying
        expr: increase(cpod_worker_restarts_total[15m]) > 2
        labels: {severity: warning}
        annotations:
          summary: "Workers of {{ $labels.instance }} keep dying. Check the log and the memory limit."
      - alert: CpodCertificateExpiresSoon
        expr: cpod_certificate_expiry_timestamp_seconds - time() < 14 * 86400
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The {{ $labels.certificate }} certificate of {{ $labels.instance }} expires within 14 days."
