"""YAML syntax errors, reworded to name what the writer probably did."""

import re

import yaml

from kolmocli.errors import InputError
from kolmocli.spec import limits
from kolmocli.spec.messages import harmless
from kolmocli.spec.nodes import Source

TOO_DEEP = f"lists and mappings nest deeper than the limit of {limits.YAML_DEPTH}"


def explain(error: yaml.MarkedYAMLError, source: Source) -> InputError:
    text, problem, context = source.text, error.problem or "", error.context or ""
    index = min(error.problem_mark.index, len(text)) if error.problem_mark else 0
    opened = error.context_mark.index if error.context_mark else index
    line_start = text.rfind("\n", 0, index) + 1
    line = text[line_start:].partition("\n")[0]

    def at(place: int, cause: str, advice: str) -> InputError:
        return source.error(place, place + 1, cause, advice)

    if text.lstrip().startswith("<"):
        return at(0, "this is XML, not a model file", "Convert SBML with 'kolmo import'.")
    if fence := re.search("^```", text, re.MULTILINE):
        return at(fence.start(), "a Markdown code fence was pasted too", "Delete the ``` lines.")
    if comment := re.search(r"^ *(//|/\*)", text[: line_start + len(line)], re.MULTILINE):
        return at(comment.start(1), "this is not how a comment starts", "Start it with '#'.")
    if "\t" in text[line_start : index + 1] and (
        "tab" in problem or text.startswith("\t", index) or re.match(r" *\t", line)
    ):
        return at(text.index("\t", line_start), "YAML allows no tab here", "Indent with spaces.")
    if "nesting" in problem:
        return at(index, TOO_DEEP, "A model needs four levels at most.")
    if "escape" in problem or "hexdecimal" in problem or "hexadecimal" in problem:
        advice = "Use single quotes, or '/' in the name of a file."
        return at(index, "inside double quotes a backslash starts an escape", advice)
    if "quoted scalar" in context:
        return at(opened, "this quote is never closed", "Add the closing quote.")
    if "flow" in context and opened < len(text) and text[opened] in "[{":
        closer = "]" if text[opened] == "[" else "}"
        advice = f"Close it with '{closer}' and put commas between its entries."
        if text.startswith(("[", "{"), index):
            advice += " In an expression, use round brackets only."
        return at(opened, f"this '{text[opened]}' is not closed where it should be", advice)
    if "expected ':'" in problem:
        advice = "Write 'name: value', with a space after the colon. Indent a continued line."
        return at(opened, "this line has no key", advice)
    if "mapping values" in problem:
        advice = (
            "Check the indentation, and that the line above has ': ' after its key. "
            "Put text that holds ': ' in quotes."
        )
        return at(index, "a colon is not allowed here", advice)
    if "sequence entries" in problem:
        advice = "Remove the space after the minus sign, or put the expression in quotes."
        return at(index, "YAML reads '- ' as the start of a list", advice)
    advice = (
        "Indent the entries of a section equally, with spaces. "
        "Put a value that starts with a sign such as [ { * & ! % @ wholly in quotes."
    )
    return at(index, f"not valid YAML: {harmless(problem)}", advice)
