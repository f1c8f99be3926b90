"""`ihqsp view`: a local web page. Only `server` needs the extra `view`."""
