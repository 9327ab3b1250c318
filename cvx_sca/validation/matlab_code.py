"""A function in a .m file: its signature, and the MATLAB code that calls it. Octave reads the same code."""

import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from cvx_sca.arrays import Array
from cvx_sca.errors import InputError
from cvx_sca.text import literal
from cvx_sca.validation import snippet
from cvx_sca.validation.roundness import to_digits
from cvx_sca.validation.suite import Suite
from cvx_sca.validation.verdicts import Reference

NAME = re.compile(r"[A-Za-z]\w{0,62}", re.ASCII)
COMMENTS = re.compile(r"(?ms:^\s*[%#]\{\s*$.*?^\s*[%#]\}\s*$)|[%#].*|\.\.\..*\n")
SIGNATURE = re.compile(r"\s*function\b\s*(?:\[?([\w\s,]*)\]?\s*=)?\s*\w+[ \t]*(?:\(([^)]*)\))?", re.ASCII)

ANSWER = """\
load({cases}, 'cases');
answers = cell(size(cases));
for k = 1:numel(cases)
  c = cases(k);
  try
    yours = struct();
    [{outputs}] = feval('{name}'{inputs});
    if ~(isnumeric(yours) || islogical(yours) || isstruct(yours))
      error('the answer is a %s', class(yours));
    end
    answers{{k}} = yours;
  catch problem
    own = problem.stack(strcmp({{problem.stack.name}}, '{name}'));
    kind = regexprep(problem.identifier, {{':', '^$'}}, {{'.', 'an error'}}, 'emptymatch');
    answers{{k}} = [kind ': ' problem.message];
    if ~isempty(own), answers{{k}} = sprintf('%s ({name}.m, line %d)', answers{{k}}, own(1).line); end
  end
end
save('-v7', {answers}, 'answers');
"""


def is_m_file(solver: object) -> bool:
    """Whether the solver is given as the path of a .m file."""
    return isinstance(solver, str | Path) and Path(solver).suffix == ".m"


def text(words: object) -> str:
    """Code for a string. One that quotes cannot hold is written as its bytes."""
    if re.fullmatch("[ -~]*", words := str(words)):
        return "'" + words.replace("'", "''") + "'"
    return f"native2unicode(uint8({list(words.encode(errors='surrogateescape'))}), 'UTF-8')"


def number(value: Array) -> str:
    """Code that reads back as exactly `value`. A vector is a column."""
    if value.ndim > 2:
        return f"cat({value.ndim}, {', '.join(map(number, np.moveaxis(value, -1, 0)))})"
    rows = (snippet.literal(row).strip("[]") for row in np.atleast_1d(value))
    code = "; ".join(rows).replace('float("inf")', "Inf").replace("j", "i")
    return f"[{code}]" if value.size > 1 else code


class MatlabFunction:
    """The function, with its arguments matched to the fields of the suite's cases."""

    def __init__(self, file: str | Path, suite: Suite) -> None:
        path, first = Path(file), suite.cases[0].reference
        self.name, self.folder, self.suite = path.stem, path.resolve().parent, suite
        if not path.is_file():
            raise InputError(f"{literal(path)}: there is no such file")
        if not NAME.fullmatch(self.name):
            raise InputError(
                f"{literal(path)}: a function's name must be a letter, then letters, digits or _"
            )
        if not (found := SIGNATURE.match(COMMENTS.sub("", path.read_text("utf-8-sig", errors="replace")))):
            raise InputError(
                f"{literal(path)}: it must begin with a function, as in function p = {self.name}(c)"
            )
        outputs, inputs = (re.findall(r"[^\s,]+", part or "") for part in found.groups())
        fields, self.keys = list(suite.fields(first)), list(suite.shapes(first))
        self.inputs = [name for name in inputs if name != "varargin"]
        self.takes_struct = len(self.inputs) == 1 and self.inputs[0] not in fields
        if (unknown := set(self.inputs) - {*fields, "~"}) and not self.takes_struct:
            raise InputError(
                f"{self.name} takes {literal(', '.join(sorted(unknown)))}, but arguments are matched by "
                f"name to {', '.join(fields)}. Rename them, or take one struct with those fields"
            )
        self.outputs = outputs if any(self.keys) and len(outputs) > 1 else []
        """The outputs' names, if each Variable is one of them."""
        if odd := [name for name in (*fields, *self.keys) if name and not NAME.fullmatch(name)]:
            raise InputError(f"MATLAB does not allow the name {odd[0]!r}; rename it in the model")
        if not outputs or not set(self.outputs or self.keys) >= set(self.keys):
            wanted = (
                f"{', '.join(self.keys)}, by those names or in one struct" if any(self.keys) else "the answer"
            )
            raise InputError(f"{self.name} must return {wanted}")

    def _arguments(self, prefix: str) -> list[str]:
        return (
            ["c"] if self.takes_struct else ["[]" if name == "~" else prefix + name for name in self.inputs]
        )

    def script(self, cases: str, answers: str) -> str:
        """Code that answers a file of cases. The arguments are code for the two files' names."""
        outputs = ", ".join(f"yours.{name}" if name in self.keys else "~" for name in self.outputs) or "yours"
        inputs = "".join(f", {argument}" for argument in self._arguments("c."))
        return ANSWER.format(cases=cases, answers=answers, name=self.name, inputs=inputs, outputs=outputs)

    def snippet(self, reference: Reference, x: Array | None, message: str) -> str:
        """Code that calls the function on one case, with its answer and the right one as comments."""
        shapes, prefix = self.suite.shapes(reference), "c." * self.takes_struct
        fields: Mapping[str, object] = self.suite.fields(reference)
        used = [name for name in fields if self.takes_struct or name in self.inputs]

        def shown(point: Array) -> str:
            point = to_digits(np.where(np.abs(point) < 1e-6 * np.abs(point).max(), 0, point).ravel(), 5)
            parts = np.split(point, np.cumsum([np.prod(shape, dtype=int) for shape in shapes.values()])[:-1])
            named = zip(shapes.items(), parts, strict=True)
            return ", ".join(
                f"{key} = " * bool(key) + number(part.reshape(shape)) for (key, shape), part in named
            )

        lines = [f"{prefix}{name} = {number(np.asarray(fields[name]))};" for name in used]
        results = f"[{', '.join(self.outputs)}]" if self.outputs else "yours"
        lines.append(f"{results} = {self.name}({', '.join(self._arguments(''))})")
        lines.append(f"% {message}" if x is None else f"% {shown(x)}: {message}")
        return "\n".join([*lines, f"% {shown(self.suite.optimum(reference))} is the optimum"])
