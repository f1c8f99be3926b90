"""What a notebook shows of a scan or a result."""

import base64
import html
import io
from collections.abc import Iterable, Sequence

from PIL import Image

from ihqsp.runtime.draw.sheet import sheet


def as_html(panels: Sequence[Image.Image], summary: str, messages: Iterable[str]) -> str:
    picture = ""
    if panels:
        sheet(panels).save(stored := io.BytesIO(), "PNG")
        source = f"data:image/png;base64,{base64.b64encode(stored.getvalue()).decode()}"
        picture = f'<img src="{source}" style="max-width: 100%" alt="{html.escape(summary)}">'
    # A notebook would take text between dollar signs for mathematics, except in a pre.
    text = html.escape("\n".join([summary, *messages]))
    return f'<div>{picture}<pre style="white-space: pre-wrap">{text}</pre></div>'
