"""One record of a batch, as a worker runs it."""

import dataclasses
import json
import os
from pathlib import Path
from typing import Any

from bayesecg.cli.batch_provenance import Provenance, settings_json
from bayesecg.cli.jobs import Job
from bayesecg.cli.outputs import Outputs
from bayesecg.io import atomic, store
from bayesecg.io.record_files import record_files


@dataclasses.dataclass(frozen=True)
class BatchJob:
    job: Job
    source: str  # the record's path within the folder of records
    folder: Path  # of the results
    settings: str  # as in settings.json
    model_data: tuple[Path, ...] = ()  # the files that a user's model file reads

    def provenance(self) -> Provenance:
        beats = [self.job.settings["r_peaks"]] if "r_peaks" in self.job.settings else []
        files = [*record_files(self.job.record), *beats]
        return Provenance.of(self.folder, self.source, files, self.model_data, self.settings)

    def run(self) -> dict[str, Any]:
        """Write the files that are not up to date, each after its provenance. Return the summary's fields.

        It is safe to run again, as Dask does when a worker dies.
        """
        job, outputs = self.job, self.job.outputs
        outputs.files[0].parent.mkdir(parents=True, exist_ok=True)
        provenance = self.provenance()
        extension = {key: value for key, value in json.loads(self.settings).items() if key == "r_peaks"}
        if settings_json(job.task, job.reading, job.settings | extension) != self.settings:
            raise ValueError("a model or parameter file was changed during the run")
        wanted = [path for path in outputs.files if outputs.force or not provenance.is_up_to_date(path)]
        if not wanted:
            summaries = [stored["summary"] for stored in map(provenance.load, outputs.files) if stored]
            return next(filter(None, summaries), {})
        for path in wanted:
            store.check_output(path, force=True)
        with atomic.scratch(outputs.files[0]) as drafts:
            result, plot, report = (
                drafts / path.name if path in wanted and path else None
                for path in (outputs.result, outputs.plot, outputs.report)
            )
            others = {task: drafts / path.name for task, path in outputs.others.items() if path in wanted}
            staged, facts = Outputs(result, plot, report, others=others), dict[str, Any]()
            try:
                return dataclasses.replace(job, outputs=staged, attrs=provenance.attrs).run(True, facts)
            except atomic.DiskFullError as error:
                raise atomic.DiskFullError(
                    error.errno, str(error.strerror).replace(f"{drafts.name}{os.sep}", "")
                ) from error
            finally:  # a picture that fails must not cost the result
                for path in wanted:
                    if store.exists(drafts / path.name):
                        self._publish(drafts, path, provenance, facts)

    def _publish(self, drafts: Path, path: Path, provenance: Provenance, facts: dict[str, Any]) -> None:
        files = store.files_of(path)
        if not self.job.outputs.force:
            for file in filter(os.path.lexists, reversed(files)):  # it appeared during the run
                atomic.back_up(file)
        provenance.save(path, drafts / path.name, facts)
        store.publish_together(drafts, files, force=True)
