"""IHQSp-Net*: the same graph as `net`, with a light DnCNN in place of the UNet."""

from ihqsp.runtime.methods import net

OPTIONS, load = net.OPTIONS, net.load
