version: 1
upstream: https://example.my.salesforce.com
upstream_ca: /etc/cpod/upstream.pem
org_id: 00D000000000001EAA
catalog: sqlite:///data/catalog.db
tls: {cert: tls/own.pem, key: tls/own.key, min_version: 1.2}
passthrough: [/services/apexrest/rates/*]
lease_seconds: 2.5
