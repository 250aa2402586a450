import random

from cpod.salesforce.routes import ROUTES, find_route

WORDS = ["sobjects", "query", "queryAll", "composite", "Account", "describe", "quickActions", "Id", "tree"]
WORDS += ["batch", "graph", "Body", "Email", "001000000000001AAA", "01g000000000001AAA-200", "jobs", ""]


def test_narrowing_by_resource_finds_the_first_route_of_the_whole_table():
    patterns = [(route, route.pattern()) for route in ROUTES]
    chance, reached = random.Random(1), set()
    for _ in range(4000):
        method = chance.choice(["GET", "HEAD", "POST", "PATCH", "DELETE"])
        words = [chance.choice(WORDS[:4]), *chance.choices(WORDS, k=chance.randrange(4))]
        path = "/".join(["/services/data/v59.0", *words])
        matching = (
            route for route, each in patterns if method in route.methods.split() and each.fullmatch(path)
        )
        found = find_route(method, path)
        assert (found and found[0]) is next(matching, None), (method, path)
        reached.add(found and found[0].template)
    assert len(reached) > 20
