"""Prints results as the tables that the docs hold."""


def print_table(title, headings, rows):
    """Rows are printed as they come, since each can take minutes."""
    print(f"\n### {title}\n\n| {' | '.join(headings)} |\n|{'---|' * len(headings)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
