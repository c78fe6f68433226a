"""Read the text of a formula as tokens, and turn R's spelling of an expression into Python's."""

import keyword
import re
from collections.abc import Collection, Iterator, Sequence
from typing import Any, NamedTuple

_TOKEN = re.compile(
    r"""(\s*)(?:(?:survival|splines|stats|base)::)?(
        `[^`]*` | [rfb]?"(?:\\.|[^"\\])*" | [rfb]?'(?:\\.|[^'\\])*'
        | (?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?[\w.]* | \.?[^\W\d][\w.]*
        | %in% | %% | %/% | \*\* | // | [<>=!]= | << | >> | && | \|\| | \.\.\. | \S
    )""",
    re.VERBOSE,
)
_CLOSING = {"(": ")", "[": "]", "{": "}"}
_SPECIAL = {"%in%": "in", "%%": "%", "%/%": "//"}
_LOGICAL = {"&": "and", "&&": "and", "|": "or", "||": "or"}
_DOTTED = ("as.factor", "as.numeric", "as.integer", "as.Date", "is.na")
TESTS = frozenset([*_LOGICAL, "!", "==", "!=", "<", "<=", ">", ">="])


class Token(NamedTuple):
    """A word or a sign, or an opening bracket with the tokens `inside` it."""

    text: str
    inside: tuple["Token", ...] = ()
    is_spaced: bool = False

    @property
    def is_bracket(self) -> bool:
        return self.text in _CLOSING

    @property
    def is_operand(self) -> bool:
        is_word = re.match(r"""\.?\w|[`"']""", self.text) is not None
        is_constant = self.text in ("True", "False", "None")
        return self.is_bracket or is_constant or (is_word and not keyword.iskeyword(self.text))


def tokenize(text: str, columns: Collection[Any]) -> tuple[Token, ...]:
    """Columns that Python cannot read, such as in.subcohort and lambda, get backticks."""
    levels: list[list[Token]] = [[]]
    for match in _TOKEN.finditer(text):
        token, siblings = Token(match[2], (), bool(match[1])), levels[-1]
        if token.text in _CLOSING.values():
            if len(levels) == 1 or _CLOSING[levels[-2][-1].text] != token.text:
                raise SyntaxError(f"nothing opens the {token.text!r}")
            levels.pop()
            levels[-1][-1] = levels[-1][-1]._replace(inside=tuple(siblings))
        elif token.text in "`'\"":
            raise SyntaxError(f"nothing closes the {token.text}")
        elif siblings and siblings[-1].is_operand:
            siblings.append(token)
        else:
            siblings += _quoted(token, text[match.end() : match.end() + 20].lstrip(), columns)
        if token.is_bracket:
            levels.append([])
    if len(levels) > 1:
        raise SyntaxError(f"nothing closes the {levels[-2][-1].text!r}")
    return tuple(levels[0])


def _quoted(token: Token, rest: str, columns: Collection[Any]) -> list[Token]:
    word = token.text
    if not re.match(r"\.?[^\W\d]", word) or re.match("=[^=]", rest) or word in _DOTTED:
        return [token]
    # The longest column that the word starts with: in ph.ecog.mean(), that is ph.ecog.
    name = word.rpartition(".")[0] if rest.startswith("(") and "." in word else word
    while "." in name and name not in columns:
        name = name.rpartition(".")[0]
    if not (("." in name or keyword.iskeyword(name)) and name in columns):
        return [token]
    return [token._replace(text=f"`{name}`"), *[Token(word[len(name) :])] * (name != word)]


def walk(tokens: Sequence[Token]) -> Iterator[Token]:
    for token in tokens:
        yield token
        yield from walk(token.inside)


def written(tokens: Sequence[Token]) -> str:
    """The text again, with single spaces."""
    return "".join(
        " " * token.is_spaced + token.text + written(token.inside) + _CLOSING.get(token.text, "")
        for token in tokens
    ).strip()


def split(tokens: Sequence[Token], separator: str) -> list[list[Token]]:
    parts: list[list[Token]] = [[]]
    for token in tokens:
        if token.text == separator:
            parts.append([])
        else:
            parts[-1].append(token)
    return parts


def is_only_r(tokens: Sequence[Token]) -> bool:
    """Whether Python would misread the tokens, or fail to read them."""
    return any(token.text in ("^", "!", "&&", "||", *_SPECIAL) for token in walk(tokens))


def as_python(tokens: Sequence[Token], *, has_ranges: bool = True) -> list[Token]:
    """The same expression with R's precedence, in which &, | and ! are `and`, `or` and `not`."""
    result: list[Token] = []
    for token, after in zip(tokens, [*tokens[1:], Token("")], strict=False):
        if token.is_bracket:
            inside = as_python(token.inside, has_ranges=token.text == "(")
            token = token._replace(inside=tuple(inside))
        if token.text == "(" and result and result[-1].text == "function":
            names = [name for name in written(token.inside).split(",") if name.strip() != "..."]
            result[-1:] = [Token(f"lambda {','.join(names)}: ")]
        elif token.text == "{" and result and result[-1].text.startswith("lambda "):
            result.append(token._replace(text="("))
        elif token.text in _LOGICAL:
            result.append(Token(f" {_LOGICAL[token.text]} "))
        elif token.text in _DOTTED or (after.text == "=" and token.is_operand):
            result.append(token._replace(text=token.text.replace(".", "_")))
        else:
            text = "**" if token.text == "^" else re.sub(r"^(\d+)L$", r"\1", token.text)
            result.append(token._replace(text=text))
    if has_ranges and not any(part.text == "lambda" for part in result):
        _bind(result, {":": ","}, Token("_range_"))
    _bind(result, _SPECIAL)
    # Python's `not` cannot follow a sign, as in 2 * !x, so it gets brackets of its own.
    for index in reversed([index for index, token in enumerate(result) if token.text == "!"]):
        ends = (
            end for end in range(index, len(result)) if result[end].text in (" and ", " or ", ",")
        )
        end = next(ends, len(result))
        result[index:end] = [Token("(", (Token("not "), *result[index + 1 : end]), True)]
    return result


def _bind(tokens: list[Token], operators: dict[str, str], *function: Token) -> None:
    """Bracket operators that, in R, bind more tightly than * and less than ^ and a sign."""

    def belongs(index: int) -> bool:
        is_sign = tokens[index].text in ("+", "-") and not (index and tokens[index - 1].is_operand)
        return is_sign or tokens[index].is_operand or tokens[index].text in ("**", ".")

    while places := [index for index, token in enumerate(tokens) if token.text in operators]:
        index = places[0]
        start, end = index, index + 1
        while start > 0 and belongs(start - 1):
            start -= 1
        while end < len(tokens) and belongs(end):
            end += 1
        inside = (
            *tokens[start:index],
            Token(f" {operators[tokens[index].text]} "),
            *tokens[index + 1 : end],
        )
        tokens[start:end] = [*function, Token("(", inside)]
