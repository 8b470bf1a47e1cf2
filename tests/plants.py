"""Generated folders in the layout of PlantCLEF2015, with one colour for each species."""

from tests.pictures import COLOURS, save_picture

# Sorted as text, these would come in another order.
CLASS_IDS = {"blue": 493, "green": 5021, "red": 30052}


def save_plant(folder, media_id, observation, colour):
    """Save an image and its record, and return the record's path."""
    record = save_picture(folder / f"{media_id}.jpg", colour, media_id).with_suffix(".xml")
    record.write_text(
        f'<?xml version="1.0" encoding="UTF-8"?>\n<Image>\n<ObservationId>{observation}</ObservationId>\n'
        f"<MediaId>{media_id}</MediaId>\n<ClassId>{CLASS_IDS[colour]}</ClassId>\n"
        f"<Species>Flos × {colour} L.</Species>\n<Genus>Flos</Genus>\n<Family/>\n<Content>Leaf</Content>\n</Image>\n",
        encoding="utf-8",
    )
    return record


def plant_folders(folder, train, test):
    """train/ and test/ with so many images, two to an observation."""
    for number in range(train + test):
        split = "train" if number < train else "test"
        save_plant(folder / split, 100 + number, number // 2, list(COLOURS)[number // 2 % 3])
    return folder
