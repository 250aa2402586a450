"""Reads a GraphQL request's text and variables as plain values, and edits them where they are written."""

import json
import re
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import graphql
from graphql import validation
from graphql.language import ast

from cpod.errors import Refusal
from cpod.salesforce.jsonbody import Number, require_object, require_string
from cpod.salesforce.shapes import name_shape

MAX_LENGTH = 2_000_000
MAX_LEXEMES = 50_000
MAX_DEPTH = 64
MAX_STEPS = 100_000  # Selections and values visited, with fragments expanded.

# The validation rules that need no schema. In a request that breaks one, something would go upstream
# unread, or could be read in two ways.
_RULES = (
    *(validation.ExecutableDefinitionsRule, validation.UniqueOperationNamesRule),
    *(validation.KnownFragmentNamesRule, validation.NoUnusedFragmentsRule),
    *(validation.NoFragmentCyclesRule, validation.UniqueFragmentNamesRule),
    *(validation.NoUnusedVariablesRule, validation.UniqueVariableNamesRule),
    *(validation.UniqueArgumentNamesRule, validation.UniqueInputFieldNamesRule),
)
_NO_SCHEMA = graphql.build_schema("type Query { uiapi: ID }")
_MAX_DEFINITIONS = 500  # The rules take time in proportion to operations times fragments.
_ABSENT = object()
NAME = r"[A-Za-z_]\w*"
FLAG = "true|false"
_DIRECTIVE_ARGUMENTS = {"if": FLAG, "name": NAME}
_COMMENT = re.compile(r"#[^\r\n]*")


def unsupported_query(message: str) -> Refusal:
    return Refusal("CPOD_UNSUPPORTED_QUERY", message)


def has_form(value: Any, form: str) -> bool:
    """Whether every scalar in an argument's value is null or matches a regular expression."""
    if isinstance(value, dict):
        is_named = all(re.fullmatch(NAME, name, re.ASCII) for name in value)
        return is_named and has_form(list(value.values()), form)
    if isinstance(value, list):
        return all(has_form(each, form) for each in value)
    text = value.text if isinstance(value, Number) else str(value)
    return value is None or re.fullmatch(form, text, re.ASCII | re.IGNORECASE) is not None


def check_forms(arguments: Mapping[str, Any], forms: Mapping[str, str]) -> None:
    """Refuses an argument that `forms` lists, if its value has another form and so could be a field's."""
    for name in arguments.keys() & forms.keys():
        if not has_form(arguments[name], forms[name]):
            raise unsupported_query(f"The argument {name} is malformed, so it could hold a value.")


class InputObject(dict[str, Any]):
    """A GraphQL input object, as a dict that remembers where each member was written.

    `edits` has a function for each member. It rewrites the member in the request, or removes it if given
    None.
    """

    def __init__(self) -> None:
        super().__init__()
        self.edits: dict[str, Callable[[str | None], None]] = {}


class GraphqlDocument:
    """One parsed and validated GraphQL request.

    A value may be written in the query's text, in `variables` or as a variable's default. `arguments` hides
    the difference, and `edited_request` returns the request with each edit made in the right place. Comments
    and unused variables are dropped, since they could carry a protected value.
    """

    def __init__(self, body: Any) -> None:
        self._request = require_object(body, "The body", {"query", "variables", "operationName"})
        self._text = require_string(self._request.get("query"), "query")
        self._variables = require_object(self._request.get("variables") or {}, "variables")
        if not has_form(require_string(self._request.get("operationName") or "_", "operationName"), NAME):
            raise unsupported_query("operationName is not a name.")
        self._uses: Counter[str] = Counter()
        self._steps = 0
        self.strings: list[str] = []  # The string literals in the text, with escapes undone.
        as_sent = self._text
        definitions = self._parse().definitions
        self.operations = [each for each in definitions if isinstance(each, ast.OperationDefinitionNode)]
        self._fragments = {d.name.value: d for d in definitions if isinstance(d, ast.FragmentDefinitionNode)}
        self._defaults: dict[str, ast.ValueNode] = {}
        self._names_with_defaults = {
            each.variable.name.value
            for operation in self.operations
            for each in operation.variable_definitions or ()
            if each.default_value and not self._is_blank(each.default_value)
        }
        self._edits: dict[tuple[int, int], str] = {}
        # Salesforce ignores unused variables, and nothing says which field they were meant for.
        unused = self._variables.keys() - self._uses.keys()
        for name in unused:
            del self._variables[name]
        self.edited = bool(unused) or self._text != as_sent

    def enter_operation(self, operation: ast.OperationDefinitionNode) -> bool:
        """Makes this operation's defaults the current ones. Returns whether Salesforce will run it."""
        self._defaults = {}
        if operation is self.operations[0]:
            self._steps = 0  # A plan starts again each time that it needs a describe.
        for definition in operation.variable_definitions or ():
            name, default = definition.variable.name.value, definition.default_value
            if default is None:
                continue
            self._defaults[name] = default
            if name in self._variables and self._may_hide_data(default, name, operation):
                raise _value_and_default()
        for node in (operation, *(operation.variable_definitions or ())):
            self._check_directives(node)
        name_given = self._request.get("operationName")
        return len(self.operations) == 1 or (
            operation.name is not None and operation.name.value == name_given
        )

    def _may_hide_data(
        self, default: ast.ValueNode, name: str, operation: ast.OperationDefinitionNode
    ) -> bool:
        """Whether a default that a value overrides, so that nothing checks it, could be protected."""
        if self._is_blank(default):
            return False
        if isinstance(default, ast.ObjectValueNode | ast.ListValueNode) or self._variables[name] is None:
            return True
        return isinstance(default, ast.StringValueNode) and operation.operation.value == "mutation"

    def _is_blank(self, default: ast.ValueNode) -> bool:
        is_flag = isinstance(default, ast.BooleanValueNode | ast.NullValueNode)
        return is_flag or not self._text[slice(*_span(default))].strip('{}[]" ')

    def _check_directives(self, node: Any) -> None:
        for directive in node.directives or ():
            arguments = self.arguments(directive)
            if not arguments.keys() <= _DIRECTIVE_ARGUMENTS.keys():
                unknown = name_shape(min(arguments.keys() - _DIRECTIVE_ARGUMENTS.keys()))
                raise unsupported_query(
                    f"The directive @{name_shape(directive.name.value)} has the argument `{unknown}`, which "
                    "could hold a protected value. Leave it out. No entry of `allow` covers it, because "
                    "GraphQL writes records."
                )
            check_forms(arguments, _DIRECTIVE_ARGUMENTS)

    def selected_fields(
        self, parent: Any, conditions: tuple[str, ...] = (), *, is_unconditional: bool = True
    ) -> Iterator[tuple[ast.FieldNode, tuple[str, ...], bool]]:
        """The fields selected directly under a node, with fragments expanded.

        Each comes with the type conditions of the fragments around it, and with whether it is sure to be in
        the reply, which it is not if a directive could skip it.
        """
        if not parent.selection_set:
            return
        for node in parent.selection_set.selections:
            self._count_step(len(conditions))
            self._check_directives(node)
            unconditional = is_unconditional and not node.directives
            if isinstance(node, ast.FieldNode):
                yield node, conditions, unconditional
            else:
                inner = self._fragments[node.name.value] if isinstance(node, ast.FragmentSpreadNode) else node
                self._check_directives(inner)
                condition = inner.type_condition.name.value if inner.type_condition else ""
                yield from self.selected_fields(
                    inner, (*conditions, condition), is_unconditional=unconditional
                )

    def arguments(self, node: ast.FieldNode | ast.DirectiveNode) -> InputObject:
        """The arguments of a field or directive, with variables replaced by their values."""
        return self._input(node.arguments or (), None)

    def edited_request(self) -> dict[str, Any]:
        """The request, with its edits."""
        pieces: list[str] = []
        position = 0
        for (start, end), new in sorted(self._edits.items()):
            pieces += (self._text[position:start], new)
            position = end
        return self._request | {"query": "".join(pieces) + self._text[position:]}

    def _parse(self) -> ast.DocumentNode:
        if len(self._text) > MAX_LENGTH:
            raise Refusal("CPOD_TOO_LARGE", f"The query is longer than {MAX_LENGTH:,} characters.")
        uses, strings = self._uses, self.strings

        class Collector(graphql.Visitor):
            def enter_variable(self, node: ast.VariableNode, key: Any, *_: Any) -> None:
                uses[node.name.value] += key != "variable"

            def enter_string_value(self, node: ast.StringValueNode, key: Any, *_: Any) -> None:
                if key == "description":
                    raise unsupported_query("A description could hold a value. Leave it out.")
                strings.append(node.value)

        try:
            self._text = self._without_comments()
            document = graphql.parse(self._text, max_tokens=MAX_LEXEMES)
            if len(document.definitions) > _MAX_DEFINITIONS:
                raise Refusal("CPOD_TOO_LARGE", f"The query has more than {_MAX_DEFINITIONS} definitions.")
            errors = graphql.validate(_NO_SCHEMA, document, _RULES, max_errors=1)
        except graphql.GraphQLError as error:
            errors = [error]
        if errors:
            # The library's own message may quote a value.
            at = "".join(f" at row {row}, column {column}" for row, column in (errors[0].locations or [])[:1])
            raise Refusal(
                "CPOD_MALFORMED_QUERY",
                f"cpod cannot read the query{at}: it is not valid GraphQL, or a name is unused or repeated.",
            )
        graphql.visit(document, Collector())
        return document

    def _without_comments(self) -> str:
        """The text with its comments removed, since a line that is commented out may contain a value.

        It also refuses deep nesting, before the recursive parser meets it.
        """
        lexer, depth = graphql.Lexer(graphql.Source(self._text)), 0
        pieces: list[str] = []
        position = end = 0
        while lexer.token.kind is not graphql.TokenKind.EOF:
            lexeme = lexer.advance()
            if "#" in (gap := self._text[end : lexeme.start]):
                pieces += (self._text[position:end], _COMMENT.sub("", gap))
                position = lexeme.start
            end = lexeme.end
            depth += (lexeme.kind.value in ("{", "[")) - (lexeme.kind.value in ("}", "]"))
            self._count_step(depth)
        return "".join(pieces) + self._text[position:]

    def _count_step(self, depth: int = 0) -> None:
        """Counts one unit of work, and refuses a request that takes too many or is nested too deeply."""
        self._steps += 1
        if self._steps > MAX_STEPS or depth > MAX_DEPTH:
            raise Refusal("CPOD_TOO_LARGE", "The query is too large, or nested too deeply.")

    def _input(self, nodes: Any, variable: str | None) -> InputObject:
        found = InputObject()
        for node in nodes:
            if (value := self._value(node.value, variable)) is not _ABSENT:
                found[node.name.value] = value
                found.edits[node.name.value] = partial(self._edit_node, node, variable)
        return found

    def _value(self, node: ast.ValueNode, variable: str | None) -> Any:
        self._count_step()
        if isinstance(node, ast.VariableNode):
            name = node.name.value
            if name in self._variables:
                return self._variable_value(self._variables[name], name)
            return self._value(self._defaults[name], name) if name in self._defaults else _ABSENT
        if isinstance(node, ast.ObjectValueNode):
            return self._input(node.fields, variable)
        if isinstance(node, ast.ListValueNode):
            values = (self._value(each, variable) for each in node.values)
            return [None if value is _ABSENT else value for value in values]
        if isinstance(node, ast.IntValueNode | ast.FloatValueNode):
            return Number(node.value)
        return getattr(node, "value", None)

    def _variable_value(self, value: Any, variable: str) -> Any:
        self._count_step()
        if isinstance(value, list):
            return [self._variable_value(each, variable) for each in value]
        if not isinstance(value, dict):
            return value
        found = InputObject()
        for name, member in value.items():
            found[name] = self._variable_value(member, variable)
            found.edits[name] = partial(self._edit_member, value, name, variable)
        return found

    def _edit_node(self, node: ast.ObjectFieldNode, variable: str | None, new: str | None) -> None:
        value = node.value
        if isinstance(value, ast.VariableNode):
            variable = value.name.value
            if variable in self._variables:
                return self._edit_member(self._variables, variable, variable, new)
            if new is None:
                raise unsupported_query("A variable's default is a mask. Leave the field out.")
            value = self._defaults[variable]
        self._require_single_use(variable)
        self._edits[_span(node if new is None else value)] = "" if new is None else json.dumps(new)
        return None

    def _edit_member(self, container: dict[str, Any], name: str, variable: str, new: str | None) -> None:
        self._require_single_use(variable)
        if variable in self._names_with_defaults:
            raise _value_and_default()
        if new is None:
            del container[name]
        else:
            container[name] = new

    def _require_single_use(self, variable: str | None) -> None:
        """Refuses to edit a variable that is used twice, since a token is made for one field."""
        if variable and self._uses[variable] > 1:
            raise unsupported_query(f"${variable} holds a protected value, so it can be used only once.")


def _value_and_default() -> Refusal:
    return unsupported_query("A variable has both a value and a default that could hold data.")


def _span(node: ast.Node) -> tuple[int, int]:
    if node.loc is None:
        raise ValueError("The document was parsed without locations.")
    return node.loc.start, node.loc.end
