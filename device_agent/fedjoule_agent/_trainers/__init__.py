"""The ways in which the user's training code is run."""

from fedjoule_agent._trainers.first_message import RUN_ID
from fedjoule_agent._trainers.frames import Frame, read_frame
from fedjoule_agent._trainers.mod_protocol import SUPERLINK_FINGERPRINT, decode_line, encode_line
from fedjoule_agent._trainers.mod_trainer import ModTrainer
from fedjoule_agent._trainers.trainer import Trainer
from fedjoule_agent._trainers.worker import Worker
