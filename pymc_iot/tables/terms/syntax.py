"""The text of a formula to its terms: formulaic's parser, with the forms of R and Stata."""

import ast
import re
from collections.abc import Callable, Collection, Iterator
from functools import partial
from typing import Any

from formulaic import Formula, SimpleFormula
from formulaic.parser import DefaultFormulaParser, DefaultOperatorResolver
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import Factor, Operator, OrderedSet, Term, Token

from pymc_iot.errors import InputError
from pymc_iot.tables.terms.expressions import QUOTED, SHIFTS, parsed

_EXAMPLE = "such as 'log(distance) + border'"
_FROM_R = {
    r"\^": "**",
    r"~=": "!=",
    r",\s*na\.rm\s*=\s*T(RUE)?": "",
    r"&&?": " and ",
    r"\|\|?": " or ",
    r"!(?!=)": " not ",
    r"\bas\.(?=factor\()": "",
    r"\b(as|is)\.(numeric|integer|na)\(": r"\1_\2(",
}
_PREFIXED = re.compile(r"(?<![\w.])([LFD]\d*|[LF]\(\d+/\d+\)|[ic])\.([\w.]+)", re.IGNORECASE)


def mentions(formula: str, name: str) -> bool:
    """Whether the formula may use a column of this name."""
    text = re.sub(r"""(`[^`]*`|Q\([^)]*\))|'[^']*'|"[^"]*\"""", r"\1", formula)
    bounds = ("[`'\"]",) * 2 if name.isdigit() else (r"(?<!\w)", r"(?![\w(])")
    return bool(re.search(re.escape(name).join(bounds), text))


def _outside_quotes(text: str, change: Callable[[str], str]) -> str:
    return "".join(x if k % 2 else change(x) for k, x in enumerate(QUOTED.split(text)))


def _without_prefixes(columns: Collection[str], text: str) -> str:
    """Stata's ``i.bloc``, ``c.km``, ``L2.tariff`` and ``L(0/2).tariff``, as functions."""

    def call(match: re.Match[str]) -> str:
        prefix, inner = match[1].lower(), _without_prefixes(columns, match[2])
        if {match[0], match[1]} & set(columns) or (inner == match[2] and inner not in columns):
            return match[0]
        periods = prefix[1:].strip("()").replace("/", ":")
        if prefix[0] == "d":  # Stata's D2 is the difference of the difference.
            return "diff(" * int(periods or 1) + inner + ")" * int(periods or 1)
        if prefix[0] in "ic":
            return f"C({inner})" if prefix == "i" else inner
        return f"{'lag' if prefix[0] == 'l' else 'lead'}({inner}{periods and ', '}{periods})"

    return _PREFIXED.sub(call, text)


class _Elementwise(ast.NodeTransformer):
    """Back from ``and``, ``or`` and ``not``, which have R's precedence, to pandas' operators."""

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        first, *others = map(self.visit, node.values)
        for other in others:
            first = ast.BinOp(
                first, ast.BitAnd() if type(node.op) is ast.And else ast.BitOr(), other
            )
        return first

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        sign = ast.Invert() if isinstance(node.op, ast.Not) else node.op
        return ast.UnaryOp(sign, self.visit(node.operand))

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        if isinstance(node.op, ast.Pow) and isinstance(node.right, ast.Compare):
            raise ValueError("^ is a power. For one condition or the other, use !=")
        return self.generic_visit(node)


def _expression(text: str) -> ast.expr:
    """Python with the meaning that the text has in R."""
    text = re.sub(r"([\w.]+|`[^`]+`)\s*%in%\s*(c\([^()]*\)|-?\d+:\d+)", r"isin(\1, \2)", text)
    for old, new in _FROM_R.items():
        text = _outside_quotes(text, partial(re.sub, old, new))

    def listed(match: re.Match[str]) -> str:
        first, last = int(match[1]), int(match[2])
        if abs(last - first) > 1000:
            raise ValueError(f"{match[0]} is too long a range")
        return str(list(range(min(first, last), max(first, last) + 1)))

    try:
        node = parsed(text)
    except SyntaxError:
        ranges = partial(re.sub, r"(?<=[(,=])\s*(-?\d+) ?: ?(-?\d+)(?=\s*[,)])", listed)
        node = parsed(_outside_quotes(text, ranges))
    return _Elementwise().visit(node)


def _whole_numbers(node: ast.expr) -> Iterator[int]:
    if isinstance(node, ast.List | ast.Tuple):
        yield from (x for item in node.elts for x in _whole_numbers(item))
    elif isinstance(node, ast.Call) and ast.unparse(node.func) in ("c", "range"):
        numbers = [x for item in node.args for x in _whole_numbers(item)]
        yield from numbers if ast.unparse(node.func) == "c" else range(*numbers)
    else:
        yield ast.literal_eval(node)


def _each_period(node: ast.expr) -> list[ast.expr]:
    """``lag(x, 0:2)`` is three terms."""
    if not (isinstance(node, ast.Call) and ast.unparse(node.func) in SHIFTS):
        return [node]
    named = [x for x in node.keywords if x.arg in ("k", "n", "offset")]
    periods = [*node.args[1:], *(x.value for x in named)]
    if len(periods) != 1 or not isinstance(periods[0], ast.List | ast.Tuple | ast.Call):
        return [node]
    others = [x for x in node.keywords if x not in named]
    return [
        ast.Call(node.func, [node.args[0], ast.Constant(k)], others)
        for k in _whole_numbers(periods[0])
    ]


class _Operators(DefaultOperatorResolver):
    """Formulaic's operators, amended where they would drop something without a word.

    The formula holds a stand-in for each factor, and `factors` has their names and expressions.
    """

    def __init__(self) -> None:
        super().__init__()
        self.factors: dict[str, tuple[str, ast.expr]] = {}

    def stand_in(self, node: ast.expr, name: str | None = None) -> str:
        name = name or ast.unparse(node)
        key = next((k for k, x in self.factors.items() if x[0] == name), f"x{len(self.factors)}")
        self.factors[key] = name, node
        return key

    def _raised(self, factor: Factor, power: Any) -> Factor:
        name, base = self.factors[factor.expr]
        base = ast.Name(name) if isinstance(base, ast.Name) and name.isidentifier() else base
        node = ast.Call(ast.Name("I"), [ast.BinOp(base, ast.Pow(), ast.Constant(power))], [])
        return Factor(self.stand_in(node), eval_method="lookup")

    def _power(self, usual: Any, terms: Any, exponent: Any) -> Any:
        """Of a sum, its interactions as in R. Of one term, its power as in fixest."""
        (power, *more) = (x for term in exponent for x in term.factors)
        if more or power.eval_method is not Factor.EvalMethod.LITERAL:
            raise ValueError("a power must be a number, or else be inside I()")
        number = ast.literal_eval(power.expr)
        if len(terms) > 1 or number == 1:
            return usual(terms, exponent)
        return OrderedSet(Term(self._raised(x, number) for x in term.factors) for term in terms)

    def _times(self, left: Term, right: Term) -> Term:
        """The product, in which a factor on both sides is squared."""
        factors = dict.fromkeys([*left.factors, *right.factors])
        return Term(
            self._raised(x, 2) if x in left.factors and x in right.factors else x for x in factors
        )

    def _crossed(self, symbol: str, usual: Any, left: Any, right: Any) -> Any:
        if usual and len(left) * len(right) > 1:
            return usual(left, right)
        products = [self._times(a, b) for a in left for b in right]
        return OrderedSet([*left, *right, *products] if symbol == "*" else products)

    def _minus(self, *sides: Any) -> Any:
        left, right = (OrderedSet(), *sides)[-2:]
        for term in (x for x in right if x.degree and x not in left):
            name = ":".join(self.factors[x.expr][0] for x in term.factors if x.expr in self.factors)
            raise ValueError(f"- removes a term, but {name} is not one. To subtract, use I(a - b)")
        return left - right

    @property
    def operators(self) -> list[Operator]:
        usual = super().operators
        kept = [x for x in usual if x.symbol not in ("^", "**", ":", "*", "-", "in")]
        like = {x.symbol: x for x in usual if x.arity == 2}

        def amended(model: Operator, to_terms: Any, symbol: str = "") -> Operator:
            shared = ("arity", "precedence", "associativity", "fixity")
            options = {name: getattr(model, name) for name in shared}
            return Operator(symbol or model.symbol, to_terms=to_terms, **options)

        return [
            *kept,
            *(amended(like[x], partial(self._power, like[x].to_terms)) for x in ("^", "**")),
            *(amended(like[x], partial(self._crossed, x, like[x].to_terms)) for x in ":*"),
            amended(like[":"], partial(self._crossed, ":", None), "#"),
            amended(like["*"], partial(self._crossed, "*", None), "##"),
            *(amended(x, self._minus) for x in usual if x.symbol == "-"),
            # Formulaic would add the outer term, which R does not.
            amended(like["in"], like[":"].to_terms),
        ]


def _with_stand_ins(formula: str, operators: _Operators) -> str:
    words: list[str] = []
    tokens, several = list(tokenize(formula)), False
    for token in tokens:
        text = token.token
        if several and text in ("^", "**"):
            raise ValueError("a power of several lags is unclear. Write lag(x^2, 1:2)")
        if text == ".":
            raise ValueError("a dot for all other columns would take in the flows. Name each one")
        several = False
        if token.kind is Token.Kind.NAME:
            text = operators.stand_in(ast.Name(f"`{text}`"), text)
        elif token.kind is Token.Kind.PYTHON:
            keys = [operators.stand_in(x) for x in _each_period(_expression(text))]
            text, several = f"({' + '.join(keys)})", len(keys) > 1
        elif token.kind is Token.Kind.OPERATOR and text == "in":
            text = "%in%"
        elif token.kind is Token.Kind.OPERATOR and re.search("[<>=&!]", text):
            raise ValueError(f"{text} belongs inside I(), as in I(km > 500)")
        words.append(text)
    return " ".join(words)


def formula_terms(formula: str, columns: Collection[str]) -> tuple[Any, dict[str, ast.expr]]:
    """Formulaic's terms, whose factors are only names, and the expression for each name."""
    operators = _Operators()
    try:
        text = _outside_quotes(
            formula.strip().removeprefix("~"), partial(_without_prefixes, columns)
        )
        parser = DefaultFormulaParser(operator_resolver=operators)
        found = Formula(_with_stand_ins(text, operators), _parser=parser)
    except Exception as error:  # Python's own syntax errors pass through
        problem = str(getattr(error, "msg", error)).partition("\n")[0].rstrip(".")
        problem = re.sub(r"\bx\d+\b", lambda x: operators.factors.get(x[0], [x[0]])[0], problem)
        raise InputError(f"The formula {formula!r} cannot be read: {problem}.") from None
    if not isinstance(found, SimpleFormula):
        raise InputError(
            f"The formula {formula!r} must be only the covariates, {_EXAMPLE}, without ~ or |. "
            "Effects of origins and destinations are always in the model."
        )
    expressions = {}

    def named(factor: Factor) -> Factor:
        if factor.expr not in operators.factors:
            return factor
        name, expressions[name] = operators.factors[factor.expr]
        return Factor(name, eval_method="lookup")

    if not (terms := [Term(map(named, term.factors)) for term in found if term.degree]):
        raise InputError(f"The formula {formula!r} has no covariate. Give some, {_EXAMPLE}.")
    # With an intercept, each category loses the level that the margins would absorb.
    return Formula([*Formula("1"), *terms], _ordering="none"), expressions
