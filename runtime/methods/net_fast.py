"""For previews: the same graph as `net`, trained for 3 stages of 4 iterations."""

from ihqsp.runtime.methods import net

OPTIONS, load = net.OPTIONS, net.load
