"""With real devices, the plant only watches: it joins the gateways' reports into the operators' topics."""
