"""SHIM"""

from evengrid.views.text.cautions import curtailment_texts as curtailment_texts  # SHIM
