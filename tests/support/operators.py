"""Operators for tests, with key files that are cheap to open."""

from cpod.auth import operators
from cpod.auth.operators import changes, files
from cpod.auth.operators.keyfile import Argon2Cost, KeyFile, OperatorSecrets
from cpod.catalog import Catalog
from cpod.stores.cluster import StoreCluster
from cpod_keystore.protocol.approvals import Approval, Roster
from cpod_keystore.protocol.statements import now

CHEAP = Argon2Cost(memory_kib=128, passes=1, lanes=1)
PASSPHRASE = "correct horse battery staple"


def make_key(path, name, secrets=None):
    """Writes a key file under PASSPHRASE. Returns the operator's keys and the recovery key."""
    secrets = secrets or OperatorSecrets.generate(totp=False)
    file, recovery_key = KeyFile.lock(name, secrets, PASSPHRASE, CHEAP)
    path.parent.mkdir(exist_ok=True)
    files.save_key(path, file)
    return secrets.derive_keys(name), recovery_key


class Team:
    """Puts a home under m of these operators. `team["ann"]` is her `Unlocked`."""

    def __init__(self, home, m=2, names=("ann", "bob", "cy")):
        self.home = home
        self.keys = {name: make_key(self.key_file(name), name)[0] for name in names}
        listed = tuple(changes.operator_of(self.keys[name].card()) for name in sorted(names))
        with Catalog.open(home.catalog_url) as catalog, StoreCluster.open(home) as cluster:
            self.deployment_key = cluster.public_key
            first = Roster(sequence=1, previous=None, m=m, operators=listed)
            self.roster = operators.publish_roster(catalog, cluster, first).roster

    def __getitem__(self, name):
        return self.keys[name]

    def key_file(self, name):
        return files.key_path(self.home.path, name)

    def env(self, name):
        """The variables with which a command logs this operator in."""
        return {"CPOD_OPERATOR": name, "CPOD_PASSPHRASE": PASSPHRASE}

    def approval(self, name, statement):
        subject = statement.subject(self.deployment_key)
        return Approval(operator=name, subject=subject, approved_at=now()).signed(self[name].signing_key)

    def approved(self, statement, *names):
        """The statement with these operators' approvals, for the deployment to sign."""
        return statement.model_copy(update={"approvals": tuple(self.approval(n, statement) for n in names)})
