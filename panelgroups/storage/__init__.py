"""The file format of saved results. It knows no model: ``panelgroups._records`` lists them."""
