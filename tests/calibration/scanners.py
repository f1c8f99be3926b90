from ihqsp.engine.scanner import Scanner

# The paper's scanner at a quarter of its resolution.
SCANNER = Scanner.paper(40).replace(detector_cells=200, cell_mm=4.8, image_size=128, pixel_mm=3.125)
OTHER_SCANNER = Scanner(beam="parallel", views=31, detector_cells=107, image_size=75, cell_mm=5)
