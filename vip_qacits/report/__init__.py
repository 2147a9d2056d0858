"""The report's page and its figures, and the templates of the other pages."""

import jinja2

TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader(__name__, ""), autoescape=True, trim_blocks=True, lstrip_blocks=True
)
