# The checks of style and types that .ci/run makes, with the tools of your own environment:
#     pip install -e ".[lint]" && pre-commit install
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: ruff check --force-exclude
        language: system
        types_or: [python, jupyter]
      - id: ruff-format
        name: ruff format
        entry: ruff format --force-exclude
        language: system
        types_or: [python, jupyter]
      - id: mypy
        name: mypy
        entry: mypy --strict vcasync
        language: system
        files: ^vcasync/.*\.py$
        pass_filenames: false
