"""The ways in which the user's training code is run."""

from fedjoule_agent._trainers.app_cache import AppCache
from fedjoule_agent._trainers.app_process import AppEnvironment
from fedjoule_agent._trainers.mod_trainer import ModTrainer
from fedjoule_agent._trainers.switching_worker import SwitchingWorker
from fedjoule_agent._trainers.trainer import Reply, TaskError, Trainer
from fedjoule_agent._trainers.worker import Worker
