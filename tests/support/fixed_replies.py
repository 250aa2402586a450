"""A sandbox that can stand in for the parts of Salesforce that it does not imitate."""

from aiohttp import web

from cpod.sandbox import Sandbox


class WithFixedReplies(Sandbox):
    """Answers a path in `fixed` with the response that its function makes."""

    def __init__(self):
        super().__init__(record=True)
        self.fixed = {}

    def app(self):
        @web.middleware
        async def answer(request, handler):
            return self.fixed[request.path]() if request.path in self.fixed else await handler(request)

        app = super().app()
        app.middlewares.append(answer)
        return app
