# First-time set-up, for compose/setup.sh and kubernetes/setup.sh. It is safe to repeat: what exists is kept.
# They define how to reach each part:
#   operator COMMAND...       runs beside the home
#   at_store NAME COMMAND...  runs beside a store's volume
#   start_store NAME, address_of NAME, zone_of NAME

home=/var/lib/cpod/home
folder=/var/lib/cpod-keystore/store

random_secret() { od -An -N32 -tx1 /dev/urandom | tr -d ' \n'; }

fingerprint_in() { printf '%s\n' "$1" | sed -n 's/.*"fingerprint": *"\([0-9a-f-]*\)".*/\1/p'; }

# Takes the options of `cpod init`.
make_home() {
  operator test -e "$home/cpod.yaml" || operator cpod init "$@"
}

# Takes the stores' names. One administrator is at both ends here, so the fingerprints need no second channel.
add_stores() {
  : "${1:?No stores were found, and keys must not stay in the home}"
  listed=$(operator cpod store list)
  invited=$(operator cpod store invite --out /var/lib/cpod/invitation.json --json)
  invitation=$(operator cat /var/lib/cpod/invitation.json)
  for name in "$@"; do
    # Adding a store again would undo its retirement.
    if printf '%s\n' "$listed" | grep -v ' embedded ' | grep -q "^$name "; then continue; fi
    if ! at_store "$name" test -e "$folder/card.json"; then
      zone=$(zone_of "$name")
      printf '%s\n' "$invitation" | at_store "$name" tee /var/lib/cpod-keystore/invitation.json >/dev/null
      at_store "$name" cpod-keystore init "$folder" /var/lib/cpod-keystore/invitation.json \
        --name "$name" --zone "$zone" --address "$(address_of "$name")" \
        --key-file /run/secrets/store-key --fingerprint "$(fingerprint_in "$invited")" >/dev/null
    fi
    start_store "$name"
    shown=$(at_store "$name" cpod-keystore show "$folder" --json)
    card=$(at_store "$name" cat "$folder/card.json")
    printf '%s\n' "$card" | operator tee /var/lib/cpod/card.json >/dev/null
    operator cpod store add /var/lib/cpod/card.json --fingerprint "$(fingerprint_in "$shown")"
  done
}
