def systems_with_claims(p):
    return {"cstr"}
