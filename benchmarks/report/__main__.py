from benchmarks.report import PAGES, generate

for page in PAGES:
    text, images = generate(page)
    page.write_text(text)
    for path, plot, digest in images:
        plot.save(path, digest)
