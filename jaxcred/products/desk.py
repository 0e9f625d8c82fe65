"""The products that a desk's book may hold."""

from jaxcred.products.base import Product
from jaxcred.products.cds import CDS, ForwardCDS
from jaxcred.products.index_option import CDSOption, IndexOption
from jaxcred.products.swaps import Basket, Index, Tranche

DESK_PRODUCTS: dict[str, type[Product]] = {
    cls.kind: cls for cls in (CDS, ForwardCDS, Index, Tranche, Basket, IndexOption, CDSOption)
}
