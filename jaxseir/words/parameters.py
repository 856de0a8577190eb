"""The parameters of the built-in models, and what a fit finds of them, in words."""

#: What each parameter of the built-in models is.
MEANINGS = {
    "population": "population", "beta": "transmission rate", "beta_latent": "transmission rate while latent",
    "latent_period": "latent period", "infectious_period": "infectious period",
    "birth_rate": "birth rate", "death_rate": "death rate from other causes",
    "immigration_rate": "immigration rate", "ageing_rate": "rate of ageing", "imports": "infectious visitors",
    "disease_death_rate": "death rate while infectious", "fatality": "share of cases that are fatal",
    "newborn_coverage": "newborns vaccinated", "vaccination_rate": "vaccination rate",
    "waning_rate": "rate at which immunity wanes", "treated_fraction": "cases treated before they are infectious",
    "contact_matrix": "contact between groups", "born_protected": "infants born with antibodies",
    "maternal_period": "age until which antibodies protect", "unreached": "share of children whom no dose reaches",
    "dose1_age": "age at the first dose", "dose1_coverage": "coverage of the first dose",
    "dose1_efficacy": "efficacy of the first dose", "dose2_age": "age at the second dose",
    "dose2_coverage": "coverage of the second dose", "dose2_efficacy": "efficacy of the second dose",
}  # fmt: skip
#: What a fit works out from its estimates.
DERIVED = {
    "R0": "the reproduction number if nobody is immune",
    "r0": "the reproduction number over the whole cycle",
    "critical_coverage": "the newborn coverage at which r0 is 1",
    "effective_reproduction_number": "the reproduction number at the outbreak's start",
    "growth_rate": "the outbreak's growth at its start, per year",
}
#: The keys of a fit's summary that list doubtful estimates, and what each says of them.
DOUBTS = {"on_bound": "on a bound", "unidentified": "not identified"}
