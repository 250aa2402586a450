"""The result of a run."""

from tests.system.faults.schedule import KINDS

_EXAMPLES = 5


class Report:
    def __init__(self, seed, seconds, ledger, floor, errors):
        self.seed, self.seconds, self.errors = seed, seconds, errors
        self.counts, self.findings = dict(sorted(ledger.counts.items())), ledger.findings
        self.verdicts = {verdict: len(found) for verdict, found in ledger.findings.items()}
        self.shortfalls = [
            f"{what}: {ledger.counts[what]}, and it takes {least}"
            for what, least in floor.items()
            if ledger.counts[what] < least
        ]

    @property
    def is_clean(self):
        return not (any(self.verdicts.values()) or self.shortfalls or self.errors)

    def to_dict(self):
        return vars(self) | {"clean": self.is_clean}

    def __str__(self):
        faults = {kind: self.counts[kind] for kind in KINDS if kind in self.counts}
        work = {what: number for what, number in self.counts.items() if what not in faults}
        lines = [f"Seed {self.seed}: {sum(faults.values())} faults in {self.seconds:.0f} s"]
        lines += [f"{number:>9,}  {what}" for what, number in (faults | work).items()]
        for verdict, found in self.findings.items():
            lines += [f"{verdict.upper()} {value}: {how}" for value, how in list(found.items())[:_EXAMPLES]]
        lines += [f"ERROR {error}" for error in self.errors[:_EXAMPLES] + self.errors[_EXAMPLES:][-1:]]
        lines += [f"TOO LITTLE {shortfall}" for shortfall in self.shortfalls]
        return "\n".join([*lines, ", ".join(f"{number} {name}" for name, number in self.verdicts.items())])
