from bayesecg.statespace.model import Sum as Sum
