"""How much of the effect of small classes on first-grade reading runs through kindergarten reading?

The Tennessee STAR experiment, with its four kinds of school location as studies and inner-city
pupils as the target.
"""

import medtransport as mt

model = mt.MetaMediation.from_formula(
    outcome="read_1 ~ small * read_k + female + free_lunch",
    mediator="read_k ~ small + female + free_lunch",
    treatment="small",
    study="location",
    data=mt.datasets.load_star(),
    target="inner-city",
)
print(model.compare().summary(), end="\n\n")
print(model.fit("tmle").summary())
