import torch
from ihqsp import Scanner
from ihqsp.torch import Projector

scanner = Scanner(beam="parallel", views=30, detector_cells=64)
project = Projector(scanner)
truth = torch.zeros(scanner.image_shape)
truth[20:40, 25:45] = 0.02  # attenuation per mm
sinogram = project(truth)

image = project.fbp(sinogram).requires_grad_()
optimizer = torch.optim.Adam([image], lr=2e-4)
losses = []
for _ in range(50):
    optimizer.zero_grad()
    loss = (project(image) - sinogram).square().sum()
    loss.backward()
    optimizer.step()
    losses.append(loss.item())
assert losses[-1] < losses[0] / 10
